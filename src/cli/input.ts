const MAX_LINE = 16 * 1024;

/** The lines of stdin, in the batches in which they arrive. An overlong line is cut off. */
export async function* readLineBatches(): AsyncGenerator<string[]> {
  const decoder = new TextDecoder();
  let rest = "";
  for await (const chunk of Bun.stdin.stream()) {
    const lines = (rest + decoder.decode(chunk, { stream: true }))
      .split(/\r\n?|\n/)
      .map((line) => line.slice(0, MAX_LINE));
    rest = lines.pop() as string;
    yield lines;
  }
  if (rest !== "") yield [rest];
}
