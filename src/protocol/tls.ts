import { readName } from "./name.ts";
import { Expect, type Reading, Status } from "./reading.ts";

// RFC 8446, sections 4.1.2 and 5.1; RFC 6066, section 3.
const CHANGE_CIPHER_SPEC = 20;
const ALERT = 21;
const HANDSHAKE = 22;
const RECORD_HEADER = 5;
const CLIENT_HELLO = 1;
const HANDSHAKE_HEADER = 4;
const VERSION_AND_RANDOM = 2 + 32;
const SERVER_NAME = 0;
const HOST_NAME = 0;

/** The sizes of the length fields of the session id, the cipher suites and the compression methods. */
const VECTORS = [1, 2, 1];

let gathered = Buffer.alloc(4096);

/**
 * Reads a ClientHello without its records, as QUIC carries it too, and is done as soon as the name is whole.
 * With ECH this is the outer name; the extension itself means nothing, as browsers send a decoy everywhere.
 */
export function readClientHello(bytes: Buffer, start: number, end: number, reading: Reading): Status {
  if (start < end && bytes[start] !== CLIENT_HELLO) return Status.notMine;
  if (start + HANDSHAKE_HEADER > end) return Status.more;
  const helloEnd = start + HANDSHAKE_HEADER + bytes.readUIntBE(start + 1, 3);
  const limit = Math.min(end, helloEnd);
  let at = start + HANDSHAKE_HEADER + VERSION_AND_RANDOM;
  for (const size of VECTORS) at += at + size <= limit ? size + bytes.readUIntBE(at, size) : size;

  for (at += 2; at + 4 <= limit; at += 4 + bytes.readUInt16BE(at + 2)) {
    if (bytes.readUInt16BE(at) !== SERVER_NAME) continue;
    const extensionEnd = at + 4 + bytes.readUInt16BE(at + 2);
    if (extensionEnd > limit) break;
    for (let entry = at + 6; entry + 3 <= extensionEnd; entry += 3 + bytes.readUInt16BE(entry + 1)) {
      const nameEnd = Math.min(extensionEnd, entry + 3 + bytes.readUInt16BE(entry + 1));
      if (bytes[entry] !== HOST_NAME) continue;
      reading.addName(readName(bytes, entry + 3, nameEnd));
      break;
    }
    return reading.finish(0, Expect.opaque);
  }
  return end < helloEnd ? Status.more : reading.finish(0, Expect.opaque);
}

/** Joins the handshake records. Servers step over warning alerts and stray ChangeCipherSpecs, so we do too. */
function readRecords(bytes: Buffer, start: number, end: number, reading: Reading): Status {
  if (gathered.length < end - start) gathered = Buffer.alloc(2 * (end - start));
  let length = 0;
  let foreign = false;
  for (let at = start; at < end; ) {
    const type = bytes[at];
    foreign =
      (type !== HANDSHAKE && type !== ALERT && type !== CHANGE_CIPHER_SPEC) || (at + 1 < end && bytes[at + 1] !== 3);
    if (foreign || at + RECORD_HEADER > end) break;
    const next = at + RECORD_HEADER + bytes.readUInt16BE(at + 3);
    if (type === HANDSHAKE) length += bytes.copy(gathered, length, at + RECORD_HEADER, Math.min(next, end));
    at = next;
  }
  const status = readClientHello(gathered, 0, length, reading);
  return status === Status.more && foreign ? Status.notMine : status;
}

export function readTls(bytes: Buffer, start: number, end: number, reading: Reading): Status {
  if (bytes[start] < CHANGE_CIPHER_SPEC || bytes[start] > HANDSHAKE) return Status.notMine;
  reading.begin("tls");
  const body = start + RECORD_HEADER;
  const oneRecord =
    body <= end && bytes[start] === HANDSHAKE && bytes[start + 1] === 3 && body + bytes.readUInt16BE(start + 3) >= end;
  return oneRecord ? readClientHello(bytes, body, end, reading) : readRecords(bytes, start, end, reading);
}
