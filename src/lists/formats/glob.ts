import { toAscii } from "../../protocol/name.ts";
import { type Sink, Skip } from "../format.ts";

/** A name with `*` in it as a regular expression; undefined if it holds what no name can. */
export function globToRegex(glob: string): string | undefined {
  const labels = glob
    .split(".")
    .map((label) => (/[^ -~]/.test(label) && !label.includes("*") ? (toAscii(label) ?? label) : label));
  const ascii = labels.join(".").toLowerCase();
  return /^[a-z\d_.*-]+$/.test(ascii) ? ascii.replaceAll(".", "\\.").replace(/\*+/g, ".*") : undefined;
}

/** Every name that holds the word. */
export function readKeyword(word: string, text: string, sink: Sink): void {
  const source = globToRegex(word);
  if (source) sink.pattern(source, text);
  else sink.skip(Skip.invalid);
}
