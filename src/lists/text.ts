import { open } from "node:fs/promises";
import { MAX_LIST_BYTES } from "../config/schema.ts";
import { detectUtf16 } from "../encoding.ts";
import { UserError } from "../errors.ts";
import { CHUNK_SIZE, gunzipIfPacked } from "./gzip.ts";

/** Any tag at the start, or a page's first tag after some lines of text, such as a server's warnings. */
const MARKUP = /^\s*<([!?]|[a-z][a-z\d]*[\s>/])|[\r\n][ \t]*<(!doctype html|html[\s>])/i;

/** Each chunk is full except the last, and is valid until the next is asked for. */
async function* readPlain(path: string): AsyncGenerator<Buffer> {
  const file = await open(path);
  const buffer = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  try {
    for (let size = CHUNK_SIZE; size === CHUNK_SIZE; ) {
      size = 0;
      for (let count = -1; count !== 0 && size < CHUNK_SIZE; size += count) {
        count = (await file.read(buffer, size, CHUNK_SIZE - size, null)).bytesRead;
      }
      yield buffer.subarray(0, size);
    }
  } finally {
    await file.close();
  }
}

function refuseNonText(start: Buffer): void {
  const sample = start.subarray(0, 8192);
  const controls = sample.filter((byte) => byte < 9 || (byte > 13 && byte < 26)).length;
  if (sample.includes(0) || controls > sample.length / 50) throw new UserError("it is a binary file, not a list");
  if (MARKUP.test(new TextDecoder().decode(sample))) throw new UserError("it is an HTML page, not a list");
}

/** A list's bytes, out of gzip and out of UTF-16, so that ASCII is ASCII. Refuses what is not a list at all. */
export async function* readListText(path: string, maxBytes = MAX_LIST_BYTES): AsyncGenerator<Buffer> {
  let utf16: TextDecoder | undefined;
  let size = 0;
  for await (const bytes of gunzipIfPacked(readPlain(path))) {
    const encoding = size === 0 ? detectUtf16(bytes) : undefined;
    if (encoding) utf16 = new TextDecoder(encoding);
    const chunk = utf16 ? Buffer.from(utf16.decode(bytes, { stream: true })) : bytes;
    if (size === 0) refuseNonText(chunk);
    size += bytes.length;
    if (size > maxBytes) throw new UserError(`it holds more than the limit of ${maxBytes} bytes`);
    yield chunk;
  }
}
