import { IPV6_HEADER, type Packet } from "../packet/packet.ts";
import { Assembly } from "./assembly.ts";

const MAX_DATAGRAMS = 64;
/** Linux's net.ipv4.ipfrag_time. */
const MAX_AGE = 30_000;
const MAX_PACKET = 0xffff;

interface Datagram {
  body: Assembly;
  header?: Buffer;
  length?: number;
  since: number;
}

/** Does for a capture file what conntrack does before the queue: joins IP fragments. */
export class Defragmenter {
  private readonly datagrams = new Map<string, Datagram>();

  /** Takes a packet whose `fragment` is set. Returns the whole IP packet once the last piece has come. */
  add(packet: Packet, now: number): Buffer | undefined {
    const { bytes, start, fragment, end } = packet;
    const ipv4 = packet.addressSize === 4;
    const id = ipv4 ? bytes.readUInt16BE(start + 4) : bytes.readUInt32BE(fragment + 4);
    const key = `${id} ${bytes.toString("latin1", packet.source, packet.destination + packet.addressSize)}`;
    const field = bytes.readUInt16BE(ipv4 ? start + 6 : fragment + 2);
    const offset = ipv4 ? (field & 0x1fff) * 8 : field & 0xfff8;
    const body = ipv4 ? packet.transport : fragment + 8;

    let datagram = this.datagrams.get(key);
    if (!datagram || now - datagram.since > MAX_AGE) {
      if (this.datagrams.size >= MAX_DATAGRAMS) this.datagrams.delete(this.datagrams.keys().next().value as string);
      datagram = { body: new Assembly(), since: now };
      this.datagrams.set(key, datagram);
    }
    if (offset === 0) {
      datagram.header = Buffer.from(bytes.subarray(start, ipv4 ? body : start + IPV6_HEADER));
      if (!ipv4) datagram.header[6] = bytes[fragment];
    }
    if (!(field & (ipv4 ? 0x2000 : 1))) datagram.length = offset + end - body;
    const fits = datagram.body.add(offset, bytes, body, end);
    const { header, length } = datagram;
    if (fits && (!header || length === undefined || datagram.body.length < length)) return undefined;

    this.datagrams.delete(key);
    if (!fits || !header || length === undefined || header.length + length > MAX_PACKET) return undefined;
    if (ipv4) header.writeUInt16BE(0, 6);
    header.writeUInt16BE(ipv4 ? header.length + length : length, ipv4 ? 2 : 4);
    return Buffer.concat([header, datagram.body.bytes.subarray(0, length)]);
  }
}
