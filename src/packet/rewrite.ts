import { IPV6_HEADER, type Packet, TCP } from "./packet.ts";

export function sumWords(bytes: Buffer, start: number, end: number): number {
  let sum = 0;
  for (let at = start; at < end; at += 2) sum += (bytes[at] << 8) | (at + 1 < end ? bytes[at + 1] : 0);
  return sum;
}

/** RFC 1071. A result of 0 is sent as 0xffff, its equal, because 0 means "no checksum" in UDP. */
export function foldChecksum(sum: number): number {
  return 0xffff - (sum % 0xffff);
}

/** Makes the IP header from `start` to `transport` right for a packet that ends at `end`. */
export function finishIpHeader(bytes: Buffer, start: number, transport: number, end: number): void {
  if (bytes[start] >> 4 === 6) return void bytes.writeUInt16BE(end - start - IPV6_HEADER, start + 4);
  bytes.writeUInt16BE(end - start, start + 2);
  bytes.writeUInt16BE(0, start + 10);
  bytes.writeUInt16BE(foldChecksum(sumWords(bytes, start, transport)), start + 10);
}

/** Cuts the packet off at `end`, in place, and makes its lengths and checksums right for what it now holds. */
export function finishPacket(packet: Packet, end: number): void {
  const { bytes, start, transport, source } = packet;
  packet.end = end;
  finishIpHeader(bytes, start, transport, end);
  const checksum = transport + (packet.protocol === TCP ? 16 : 6);
  if (packet.protocol !== TCP) bytes.writeUInt16BE(end - transport, transport + 4);
  bytes.writeUInt16BE(0, checksum);
  const pseudoHeader = sumWords(bytes, source, source + 2 * packet.addressSize) + packet.protocol + end - transport;
  bytes.writeUInt16BE(foldChecksum(pseudoHeader + sumWords(bytes, transport, end)), checksum);
}

/** Moves the packet to a buffer of its own, with another payload. */
export function replacePayload(packet: Packet, payload: Uint8Array): void {
  const { start } = packet;
  packet.bytes = Buffer.concat([packet.bytes.subarray(start, packet.payload), payload]);
  packet.start = 0;
  packet.source -= start;
  packet.transport -= start;
  packet.payload -= start;
  finishPacket(packet, packet.bytes.length);
}
