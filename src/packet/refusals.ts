// The packets with which a connection is refused.
import { ACK, IPV4_HEADER, IPV6_HEADER, type Packet, RST, SYN, TCP, TCP_HEADER, UDP, UDP_HEADER } from "./packet.ts";
import { finishIpHeader, finishPacket, foldChecksum, sumWords } from "./rewrite.ts";

const HOP_LIMIT = 64;
/** The protocol number, type and code of "port unreachable". */
const ICMP = { 4: [1, 3, 3], 16: [58, 1, 4] } as Record<number, [number, number, number]>;
const ICMP_HEADER = 8;
/** Enough for a QUIC client to find its connection id in the error, as RFC 9000, section 14.2.1 has it check. */
const QUOTED_PAYLOAD = 64;
const NO_OPTIONS = new Uint8Array(0);

/** The addresses and ports of a packet. */
export interface Endpoints {
  source: Uint8Array;
  sourcePort: number;
  destination: Uint8Array;
  destinationPort: number;
}

function buildIpHeader(protocol: number, source: Uint8Array, destination: Uint8Array): Buffer {
  const header = Buffer.alloc(source.length === 4 ? IPV4_HEADER : IPV6_HEADER);
  header[0] = source.length === 4 ? 0x45 : 0x60;
  if (source.length === 4) header.set([HOP_LIMIT, protocol], 8);
  else header.set([protocol, HOP_LIMIT], 6);
  header.set([...source, ...destination], header.length - 2 * source.length);
  return header;
}

function sumPseudoHeader(protocol: number, source: Uint8Array, destination: Uint8Array, length: number): number {
  return sumWords(Buffer.concat([source, destination]), 0, 2 * source.length) + protocol + length;
}

function join(ipHeader: Buffer, body: Buffer): Buffer {
  const packet = Buffer.concat([ipHeader, body]);
  finishIpHeader(packet, 0, ipHeader.length, packet.length);
  return packet;
}

function buildTcpHeader(ends: Endpoints, flags: number, sequence: number, ack: number, options: Uint8Array): Buffer {
  const header = Buffer.concat([Buffer.alloc(TCP_HEADER), options]);
  header.writeUInt16BE(ends.sourcePort, 0);
  header.writeUInt16BE(ends.destinationPort, 2);
  header.writeInt32BE(sequence | 0, 4);
  header.writeInt32BE(ack | 0, 8);
  header.set([header.length << 2, flags], 12);
  const pseudoHeader = sumPseudoHeader(TCP, ends.source, ends.destination, header.length);
  header.writeUInt16BE(foldChecksum(pseudoHeader + sumWords(header, 0, header.length)), 16);
  return header;
}

/** A reset in the segment's place. It keeps the IP header, for the kernel would route a changed one anew. */
export function buildResetOnward(packet: Packet, ends: Endpoints, options: Uint8Array = NO_OPTIONS): Buffer {
  const header = buildTcpHeader(ends, RST | ACK, packet.sequence, packet.acknowledgement, options);
  return join(packet.bytes.subarray(packet.start, packet.transport), header);
}

/** The reset that a closed port gives for the segment (RFC 9293, section 3.10.7.1). `ends` are the reset's own. */
export function buildResetBack(packet: Packet, ends: Endpoints, options: Uint8Array = NO_OPTIONS): Buffer {
  const sequence = packet.flags & ACK ? packet.acknowledgement : 0;
  const ack = packet.sequence + packet.end - packet.payload + (packet.flags & SYN ? 1 : 0);
  return join(
    buildIpHeader(TCP, ends.source, ends.destination),
    buildTcpHeader(ends, RST | ACK, sequence, ack, options),
  );
}

/** Empties the segment in place, and makes it a keep-alive, which its receiver answers (RFC 9293, section 3.8.4). */
export function turnIntoKeepAlive(packet: Packet): void {
  packet.bytes.writeInt32BE((packet.sequence - 1) | 0, packet.transport + 4);
  packet.bytes[packet.transport + 13] = ACK;
  finishPacket(packet, packet.payload);
}

/** An open connection answers this with an ACK, whatever its sequence numbers are (RFC 5961, section 4.2). */
export function buildChallenge(ends: Endpoints): Buffer {
  return join(buildIpHeader(TCP, ends.source, ends.destination), buildTcpHeader(ends, SYN | ACK, 0, 0, NO_OPTIONS));
}

export function buildDatagram(ends: Endpoints, payload: Uint8Array): Buffer {
  const datagram = Buffer.concat([Buffer.alloc(UDP_HEADER), payload]);
  datagram.writeUInt16BE(ends.sourcePort, 0);
  datagram.writeUInt16BE(ends.destinationPort, 2);
  datagram.writeUInt16BE(datagram.length, 4);
  const pseudoHeader = sumPseudoHeader(UDP, ends.source, ends.destination, datagram.length);
  datagram.writeUInt16BE(foldChecksum(pseudoHeader + sumWords(datagram, 0, datagram.length)), 6);
  return join(buildIpHeader(UDP, ends.source, ends.destination), datagram);
}

/** ICMP's "port unreachable" from `reporter`, for a datagram that its sender gave `ends`. */
export function buildPortUnreachable(packet: Packet, ends: Endpoints, reporter: Uint8Array): Buffer {
  const { bytes, transport, payload, end } = packet;
  const datagram = Buffer.from(bytes.subarray(transport, Math.min(end, payload + QUOTED_PAYLOAD)));
  datagram.writeUInt16BE(ends.destinationPort, 2);
  const quotedHeader = buildIpHeader(packet.protocol, ends.source, ends.destination);
  finishIpHeader(quotedHeader, 0, quotedHeader.length, quotedHeader.length + UDP_HEADER + end - payload);

  const [protocol, type, code] = ICMP[reporter.length];
  const message = Buffer.concat([Buffer.alloc(ICMP_HEADER), quotedHeader, datagram]);
  message.set([type, code]);
  const pseudoHeader = reporter.length === 4 ? 0 : sumPseudoHeader(protocol, reporter, ends.source, message.length);
  message.writeUInt16BE(foldChecksum(pseudoHeader + sumWords(message, 0, message.length)), 2);
  return join(buildIpHeader(protocol, reporter, ends.source), message);
}
