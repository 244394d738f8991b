// RFC 8684, sections 3.1 and 3.5.
import { type Packet, TCP_HEADER } from "./packet.ts";

const OPTION = { end: 0, padding: 1, mptcp: 30 };
const MP_CAPABLE = 0;
const MP_FASTCLOSE = 7;
const KEY_SIZE = 8;
/** The kind, length, subtype and flags, and then both keys. */
const WITH_KEYS = 4 + 2 * KEY_SIZE;

export interface MptcpKeys {
  sender: Buffer;
  receiver: Buffer;
}

/** The keys of a Multipath TCP connection, which the ACK that ends its handshake holds, and often its first data. */
export function readMptcpKeys({ bytes, transport, payload }: Packet): MptcpKeys | undefined {
  for (let at = transport + TCP_HEADER; at + WITH_KEYS <= payload && bytes[at] !== OPTION.end; ) {
    if (bytes[at] === OPTION.mptcp && bytes[at + 1] >= WITH_KEYS && bytes[at + 2] >> 4 === MP_CAPABLE) {
      const key = (start: number): Buffer => Buffer.from(bytes.subarray(start, start + KEY_SIZE));
      return { sender: key(at + 4), receiver: key(at + 4 + KEY_SIZE) };
    }
    at += bytes[at] === OPTION.padding ? 1 : Math.max(2, bytes[at + 1]);
  }
  return undefined;
}

/** The option with which a reset ends every subflow of the connection, at the host whose key this is. */
export function buildFastClose(key: Buffer): Buffer {
  return Buffer.concat([Uint8Array.of(OPTION.mptcp, 4 + KEY_SIZE, MP_FASTCLOSE << 4, 0), key]);
}
