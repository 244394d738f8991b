// RFC 9000, sections 16, 17.2 and 19.
import { findQuicVersion, QUIC_VERSIONS, type QuicVersion } from "./quic-versions.ts";

const MAX_CONNECTION_ID = 20;
const RETRY = 3;
const PADDING = 0;
const PING = 1;
const ACK = 2;
const ACK_WITH_ECN = 3;
const CRYPTO = 6;

/** Reads variable-length integers. Past the end it gives 0, and leaves `at` past the end. */
class Cursor {
  bytes: Buffer = Buffer.alloc(0);
  at = 0;
  end = 0;

  reset(bytes: Buffer, at: number, end: number): this {
    this.bytes = bytes;
    this.at = at;
    this.end = end;
    return this;
  }

  integer(): number {
    const { bytes, at } = this;
    this.at += at < this.end ? 1 << (bytes[at] >> 6) : 1;
    if (this.at > this.end) return 0;
    let value = bytes[at] & 0x3f;
    for (let next = at + 1; next < this.at; next++) value = value * 256 + bytes[next];
    return value;
  }
}

const cursor = new Cursor();

/** One reusable record of an Initial packet's offsets. */
export class Initial {
  version: QuicVersion = QUIC_VERSIONS[0];
  start = 0;
  connectionId = 0;
  connectionIdEnd = 0;
  numberOffset = 0;
  end = 0;
}

/** Fills `packet` from the long header at `start`, and returns its type counted from Initial; -1 if it is broken. */
function readLongHeader(bytes: Buffer, start: number, end: number, packet: Initial): number {
  const version = findQuicVersion(bytes, start, end);
  if (!version || start + 7 > end) return -1;
  const type = ((bytes[start] >> 4) - version.initialType) & 3;
  const connectionIdEnd = start + 6 + bytes[start + 5];
  if (type === RETRY || bytes[start + 5] > MAX_CONNECTION_ID) return -1;
  if (connectionIdEnd >= end || bytes[connectionIdEnd] > MAX_CONNECTION_ID) return -1;
  cursor.reset(bytes, connectionIdEnd + 1 + bytes[connectionIdEnd], end);
  const tokenLength = type === 0 ? cursor.integer() : 0;
  cursor.at += tokenLength;
  const length = cursor.integer();
  if (cursor.at + length > end) return -1;
  packet.version = version;
  packet.start = start;
  packet.connectionId = start + 6;
  packet.connectionIdEnd = connectionIdEnd;
  packet.numberOffset = cursor.at;
  packet.end = cursor.at + length;
  return type;
}

/**
 * Finds the next Initial from `from` on. An offloaded packet holds several datagrams with no sign of where each
 * begins, and padding or a short packet may end one, so whatever is no long header is searched through.
 */
export function findInitial(bytes: Buffer, from: number, end: number, initial: Initial): boolean {
  for (let at = from; at < end; ) {
    const type = readLongHeader(bytes, at, end, initial);
    if (type === 0) return true;
    at = type < 0 ? at + 1 : initial.end;
  }
  return false;
}

/** Calls `visit` with the stream offset and the bounds of each CRYPTO frame of a decrypted Initial. */
export function visitCryptoFrames(frames: Buffer, visit: (offset: number, start: number, end: number) => void): void {
  cursor.reset(frames, 0, frames.length);
  while (cursor.at < frames.length) {
    const type = cursor.integer();
    if (type === CRYPTO) {
      const offset = cursor.integer();
      const length = cursor.integer();
      if (cursor.at + length > frames.length) return;
      visit(offset, cursor.at, cursor.at + length);
      cursor.at += length;
    } else if (type === ACK || type === ACK_WITH_ECN) {
      cursor.integer(); // The largest number acknowledged.
      cursor.integer(); // The delay.
      let fields = 2 * cursor.integer() + (type === ACK ? 1 : 4);
      for (; fields > 0 && cursor.at < frames.length; fields--) cursor.integer();
    } else if (type !== PADDING && type !== PING) return;
  }
}
