// The two ways in which live packets reach the inspector, and what becomes of its outcome in each.
import { Conntrack, invertTuple, type Tuple } from "../../ffi/conntrack.ts";
import { Hook, type LoggedPacket, PacketLog, Queue, type QueuedPacket, Verdict } from "../../ffi/index.ts";
import type { Marks } from "../firewall/marks.ts";
import { Outcome } from "../flow/outcome.ts";
import { Packet, UDP } from "../packet/packet.ts";
import { finishPacket } from "../packet/rewrite.ts";

/** The kernel doubles it. It holds some 8,000 small packets. */
const SOCKET_BUFFER = 4 * 1024 * 1024;
/** More than the socket can hold: what overflows the socket leaves a gap in the ids, and so can be counted. */
const QUEUE_LENGTH = 65_536;

export interface SourceOptions {
  number: number;
  failClosed: boolean;
  /** Undefined when the rules that feed us are not ours. */
  marks: Marks | undefined;
  wakeFd: number;
  inspect(packet: Packet, bytes: Buffer, start: number, end: number): Outcome;
  onError(error: unknown): void;
}

/** Our rules send us UDP only for DNS and QUIC, and flag TCP that NAT has moved from port 53, or that is cut. */
function noteOrigin(
  packet: Packet,
  { buffer, offset, hook }: QueuedPacket | LoggedPacket,
  mark: number,
  marks: Marks | undefined,
): void {
  const isUdp = buffer[offset + (buffer[offset] >> 4 === 4 ? 9 : 6)] === UDP;
  packet.dns = marks !== undefined && (isUdp || (mark & marks.mask) >>> 0 === marks.mask);
  packet.refused = marks !== undefined && (mark & marks.mask) >>> 0 === marks.block;
  packet.sent = hook === Hook.output;
  packet.received = hook === Hook.input;
}

function toTuple({ bytes, source, destination, addressSize, protocol, sourcePort, destinationPort }: Packet): Tuple {
  const address = (start: number): Buffer => bytes.subarray(start, start + addressSize);
  return { protocol, source: address(source), sourcePort, destination: address(destination), destinationPort };
}

export function openQueue({ number, failClosed, marks, wakeFd, inspect, onError }: SourceOptions): Queue {
  const packet = new Packet();
  const conntrack = marks && new Conntrack();
  const current = (): Buffer => packet.bytes.subarray(packet.start, packet.end);

  const handle = (queued: QueuedPacket): void => {
    const { mark } = queued;
    noteOrigin(packet, queued, mark, marks);
    packet.mac = queued.hardwareAddress;
    const outcome = inspect(packet, queued.buffer, queued.offset, queued.offset + queued.length);
    if (!marks || !conntrack) {
      if (outcome === Outcome.block) queued.drop();
      else queued.accept(undefined, outcome === Outcome.rewrite ? current() : undefined);
      return;
    }

    // Without its payload, a blocked packet is harmless even if another program wipes the mark that rejects it.
    if (outcome === Outcome.block) finishPacket(packet, packet.payload);
    const foreign = (mark & ~marks.mask) >>> 0;
    let ours = outcome === Outcome.block ? marks.block : outcome === Outcome.release ? marks.allow : 0;
    // A local packet is routed again when its mark changes, and an `ip rule` may compare the whole mark. So where it
    // has one, we mark the connection directly. If that fails, an allowed connection just stays in the queue.
    if (ours !== 0 && foreign !== 0 && packet.sent && packet.protocol !== UDP) {
      if (conntrack.setMark(toTuple(packet), ours, marks.mask) || ours === marks.allow) ours = 0;
    }
    const changed = outcome === Outcome.block || outcome === Outcome.rewrite;
    queued.accept(ours === 0 && foreign === mark ? undefined : foreign | ours, changed ? current() : undefined);
  };
  const fallback = failClosed ? Verdict.drop : Verdict.accept;
  return new Queue(number, handle, {
    gso: true,
    failOpen: !failClosed,
    maxLength: QUEUE_LENGTH,
    socketBuffer: SOCKET_BUFFER,
    fallback,
    onError,
    wakeFd,
  });
}

/** A copy takes no verdict, so a connection that we have seen enough of is marked through conntrack. */
export function openLog({ number, marks, wakeFd, inspect, onError }: SourceOptions): PacketLog {
  const packet = new Packet();
  const conntrack = marks && new Conntrack();
  const handle = (logged: LoggedPacket): void => {
    noteOrigin(packet, logged, logged.mark, marks);
    packet.mac = logged.hardwareAddress;
    packet.refused = false;
    const outcome = inspect(packet, logged.buffer, logged.offset, logged.offset + logged.length);
    if (outcome !== Outcome.release || !marks || !conntrack) return;
    const tuple = toTuple(packet);
    // After DNAT, the packet matches only the entry's reply tuple.
    if (!conntrack.setMark(tuple, marks.allow, marks.mask))
      conntrack.setMark(invertTuple(tuple), marks.allow, marks.mask);
  };
  return new PacketLog(number, handle, { socketBuffer: SOCKET_BUFFER, onError, wakeFd });
}
