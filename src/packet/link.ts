import type { Frame } from "./capture.ts";

/** What `findIpHeader` answers in place of an offset. */
const NOT_IP = -1;
export const UNKNOWN_LINK = -2;

const LINKTYPE = { null: 0, ethernet: 1, ppp: 9, pppHdlc: 50, loop: 108, sll: 113, nflog: 239, sll2: 276 };
const RAW_LINKTYPES = [12, 14, 101, 228, 229];
const ETHERTYPE = { ipv4: 0x0800, ipv6: 0x86dd, mpls: 0x8847, pppoe: 0x8864 };
const VLAN_ETHERTYPES = [0x8100, 0x88a8, 0x9100];
const PPP_IPV4 = 0x21;
const PPP_IPV6 = 0x57;
const NFULA_PAYLOAD = 9;

function afterPpp({ bytes, end }: Frame, from: number): number {
  let at = from;
  if (bytes[at] === 0xff && bytes[at + 1] === 0x03) at += 2; // HDLC's address and control.
  if (bytes[at] === 0) at++; // The protocol may be compressed to one byte.
  return at < end && (bytes[at] === PPP_IPV4 || bytes[at] === PPP_IPV6) ? at + 1 : NOT_IP;
}

function afterEthertype(frame: Frame, typeOffset: number, bodyOffset: number): number {
  const { bytes, end } = frame;
  let at = frame.start + bodyOffset;
  if (at > end) return NOT_IP;
  let type = bytes.readUInt16BE(frame.start + typeOffset);
  for (; VLAN_ETHERTYPES.includes(type) && at + 4 <= end; at += 4) type = bytes.readUInt16BE(at + 2);
  if (type === ETHERTYPE.pppoe) return afterPpp(frame, at + 6);
  if (type !== ETHERTYPE.mpls) return type === ETHERTYPE.ipv4 || type === ETHERTYPE.ipv6 ? at : NOT_IP;
  while (at + 4 <= end && !(bytes[at + 2] & 1)) at += 4;
  return at + 4;
}

/** Its attributes are in the byte order of the machine that captured them. Their types are below 256. */
function afterNflog({ bytes, start, end }: Frame): number {
  for (let at = start + 4; at + 4 <= end; ) {
    const littleEndian = bytes[at + 2] !== 0;
    if (bytes[at + (littleEndian ? 2 : 3)] === NFULA_PAYLOAD) return at + 4;
    at += (Math.max(4, littleEndian ? bytes.readUInt16LE(at) : bytes.readUInt16BE(at)) + 3) & ~3;
  }
  return NOT_IP;
}

export function findIpHeader(frame: Frame): number {
  switch (frame.linkType) {
    case LINKTYPE.ethernet:
      return afterEthertype(frame, 12, 14);
    case LINKTYPE.sll:
      return afterEthertype(frame, 14, 16);
    case LINKTYPE.sll2:
      return afterEthertype(frame, 0, 20);
    case LINKTYPE.null:
    case LINKTYPE.loop:
      return frame.start + 4;
    case LINKTYPE.ppp:
    case LINKTYPE.pppHdlc:
      return afterPpp(frame, frame.start);
    case LINKTYPE.nflog:
      return afterNflog(frame);
    default:
      return RAW_LINKTYPES.includes(frame.linkType) ? frame.start : UNKNOWN_LINK;
  }
}

/** The sender's Ethernet address, or 0. */
export function readSenderMac({ bytes, start, end, linkType }: Frame): number {
  return linkType === LINKTYPE.ethernet && start + 12 <= end ? bytes.readUIntBE(start + 6, 6) : 0;
}
