import { failure } from "./errors.ts";
import { AF_INET, AF_INET6, EINVAL, ENOENT } from "./libc.ts";
import {
  attribute,
  bigEndian,
  findAttribute,
  NETLINK_NETFILTER,
  NetlinkSocket,
  NFGENMSG_SIZE,
  NLM_F_CREATE,
  nested,
} from "./netlink.ts";

// From linux/netfilter/nfnetlink_conntrack.h.
const NFNL_SUBSYS_CTNETLINK = 1;
const CT_NEW = NFNL_SUBSYS_CTNETLINK << 8;
const CT_GET = CT_NEW + 1;
const CT_DELETE = CT_NEW + 2;
const CTA = {
  orig: 1,
  reply: 2,
  status: 3,
  protoinfo: 4,
  natSource: 6,
  timeout: 7,
  mark: 8,
  natDestination: 13,
  zone: 18,
  markMask: 21,
};
const CTA_TUPLE = { ip: 1, proto: 2 };
const CTA_PROTO = { number: 1, sourcePort: 2, destinationPort: 3 };
const CTA_PROTOINFO_TCP = 1;
const CTA_TCP = { state: 1, flagsOriginal: 4, flagsReply: 5 };
const CTA_NAT = { v4Address: 1, proto: 3, v6Address: 4 };
const CTA_PROTONAT_PORT_MIN = 1;
const IPS = {
  seenReply: 1 << 1,
  assured: 1 << 2,
  confirmed: 1 << 3,
  sourceNat: 1 << 4,
  destinationNat: 1 << 5,
  offload: 1 << 14,
};
const TCP_CONNTRACK_ESTABLISHED = 3;
const IP_CT_TCP_FLAG_BE_LIBERAL = 8;
const IPPROTO_TCP = 6;
/** For a remade entry, until its next packet sets the usual time-out. */
const REMADE_SECONDS = 3600;

/** Addresses have 4 or 16 bytes. */
export interface Tuple {
  protocol: number;
  source: Uint8Array;
  sourcePort: number;
  destination: Uint8Array;
  destinationPort: number;
}

export interface Connection {
  original: Tuple;
  reply: Tuple;
  mark: number;
  zone: number;
  status: number;
  /** A flowtable carries its packets past the ruleset. */
  offloaded: boolean;
  /** A TCP connection that has seen a FIN or a reset. */
  closing: boolean;
}

export function invertTuple({ protocol, source, sourcePort, destination, destinationPort }: Tuple): Tuple {
  return {
    protocol,
    source: destination,
    sourcePort: destinationPort,
    destination: source,
    destinationPort: sourcePort,
  };
}

function header({ source }: Tuple): Uint8Array {
  return Uint8Array.of(source.length === 4 ? AF_INET : AF_INET6, 0, 0, 0);
}

function writeTuple(type: number, tuple: Tuple): Buffer {
  const sourceType = tuple.source.length === 4 ? 1 : 3;
  return nested(
    type,
    nested(CTA_TUPLE.ip, attribute(sourceType, tuple.source), attribute(sourceType + 1, tuple.destination)),
    nested(
      CTA_TUPLE.proto,
      attribute(CTA_PROTO.number, Uint8Array.of(tuple.protocol)),
      attribute(CTA_PROTO.sourcePort, bigEndian(tuple.sourcePort, 2)),
      attribute(CTA_PROTO.destinationPort, bigEndian(tuple.destinationPort, 2)),
    ),
  );
}

function readTuple(bytes: Buffer | undefined, family: number): Tuple | undefined {
  const ip = findAttribute(bytes, CTA_TUPLE.ip);
  const proto = findAttribute(bytes, CTA_TUPLE.proto);
  const source = findAttribute(ip, family === AF_INET ? 1 : 3);
  const destination = findAttribute(ip, family === AF_INET ? 2 : 4);
  const protocol = findAttribute(proto, CTA_PROTO.number)?.[0];
  const sourcePort = findAttribute(proto, CTA_PROTO.sourcePort)?.readUInt16BE(0);
  const destinationPort = findAttribute(proto, CTA_PROTO.destinationPort)?.readUInt16BE(0);
  if (!source || !destination || !protocol || sourcePort === undefined || destinationPort === undefined)
    return undefined;
  return { protocol, source, sourcePort, destination, destinationPort };
}

function readConnection(body: Buffer): Connection | undefined {
  const field = (type: number): Buffer | undefined => findAttribute(body, type, NFGENMSG_SIZE);
  const original = readTuple(field(CTA.orig), body[0]);
  const reply = readTuple(field(CTA.reply), body[0]);
  if (!original || !reply) return undefined;
  const state = findAttribute(findAttribute(field(CTA.protoinfo), CTA_PROTOINFO_TCP), CTA_TCP.state)?.[0] ?? 0;
  const status = field(CTA.status)?.readUInt32BE(0) ?? 0;
  return {
    original,
    reply,
    mark: field(CTA.mark)?.readUInt32BE(0) ?? 0,
    zone: field(CTA.zone)?.readUInt16BE(0) ?? 0,
    status,
    offloaded: (status & IPS.offload) !== 0,
    closing: state > TCP_CONNTRACK_ESTABLISHED,
  };
}

function writeNat(type: number, address: Uint8Array, port: number): Buffer {
  const where = attribute(address.length === 4 ? CTA_NAT.v4Address : CTA_NAT.v6Address, address);
  return nested(type, where, nested(CTA_NAT.proto, attribute(CTA_PROTONAT_PORT_MIN, bigEndian(port, 2))));
}

function identify(tuple: Tuple, zone: number): Uint8Array[] {
  return [header(tuple), writeTuple(CTA.orig, tuple), ...(zone ? [attribute(CTA.zone, bigEndian(zone, 2))] : [])];
}

/** The kernel's connection table, for protocols that have ports. */
export class Conntrack {
  private readonly socket = new NetlinkSocket(NETLINK_NETFILTER);

  /** Sets the bits under `mask` and keeps the others. False when there is no such connection, or no ctnetlink. */
  setMark(tuple: Tuple, mark: number, mask: number, zone = 0): boolean {
    const marks = [attribute(CTA.mark, bigEndian(mark, 4)), attribute(CTA.markMask, bigEndian(mask, 4))];
    return this.socket.request(CT_NEW, 0, [...identify(tuple, zone), ...marks]) === 0;
  }

  /** Returns the connections that `wanted` picks. The addresses that it is shown are valid only for the call. */
  async select(wanted: (connection: Connection) => boolean): Promise<Connection[]> {
    const chosen: Connection[] = [];
    const socket = new NetlinkSocket(NETLINK_NETFILTER); // A socket carries one dump at a time.
    try {
      const code = await socket.dump(CT_GET, [new Uint8Array(NFGENMSG_SIZE)], (_type, body) => {
        const connection = readConnection(body);
        if (connection && wanted(connection)) chosen.push(readConnection(Buffer.from(body)) as Connection);
      });
      const remedy = 'Run "modprobe nf_conntrack_netlink" (OpenWrt: install kmod-nf-conntrack-netlink).';
      if (code !== 0) throw failure("list connections", code, code === EINVAL ? remedy : "");
      return chosen;
    } finally {
      socket.close();
    }
  }

  /**
   * Sets mark bits so that the ruleset sees them on the connection's next packets. A flowtable lets go of a
   * connection only when its entry dies, so an offloaded one is deleted and made again, with the same NAT.
   */
  remark(connection: Connection, mark: number, mask: number): boolean {
    const { original, reply, status, zone } = connection;
    if (!connection.offloaded) return this.setMark(original, mark, mask, zone);
    const refusal = this.socket.request(CT_DELETE, 0, identify(original, zone));
    if (refusal !== 0 && refusal !== ENOENT)
      throw failure("take a connection out of the flowtable", refusal, "That needs Linux 5.15.115, 6.1.32 or later.");
    const entry = [
      ...identify(original, zone),
      writeTuple(CTA.reply, invertTuple(original)),
      attribute(CTA.timeout, bigEndian(REMADE_SECONDS, 4)),
      attribute(CTA.status, bigEndian(IPS.seenReply | IPS.assured | IPS.confirmed, 4)),
      attribute(CTA.mark, bigEndian((connection.mark & ~mask) | mark, 4)),
    ];
    if (status & IPS.sourceNat) entry.push(writeNat(CTA.natSource, reply.destination, reply.destinationPort));
    if (status & IPS.destinationNat) entry.push(writeNat(CTA.natDestination, reply.source, reply.sourcePort));
    if (original.protocol === IPPROTO_TCP) {
      const liberal = Uint8Array.of(IP_CT_TCP_FLAG_BE_LIBERAL, IP_CT_TCP_FLAG_BE_LIBERAL);
      const state = attribute(CTA_TCP.state, Uint8Array.of(TCP_CONNTRACK_ESTABLISHED));
      const flags = [attribute(CTA_TCP.flagsOriginal, liberal), attribute(CTA_TCP.flagsReply, liberal)];
      entry.push(nested(CTA.protoinfo, nested(CTA_PROTOINFO_TCP, state, ...flags)));
    }
    // If a packet has made a new entry in between, that one gets the mark.
    return this.socket.request(CT_NEW, NLM_F_CREATE, entry) === 0 || this.setMark(original, mark, mask, zone);
  }
}
