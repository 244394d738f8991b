/*
 * Each direction of a TCP connection is in one of these states:
 *
 *     a segment of an unknown flow                    a SYN
 *                  |                                    |
 *                  v        a whole message is read     v
 *              SEEKING  ---------------------------> FOLLOWING
 *      we do not know where  <---------------------  we know where the
 *      a message begins         bytes are missing,   next one begins
 *                  |            or make no sense        |
 *                  +------------------+-----------------+
 *                  |                  |                 |
 *        an allowed hello, or     a blocked       its name has become
 *        an unknown protocol        name               blocked
 *                  v                  v                 v
 *              RELEASED            BLOCKED             CUT
 *
 * From any state, a segment of another connection between the same ports begins anew at the top.
 *
 * No segment is held back: we keep a copy, and stop the one that completes a blocked name.
 */
import { ACK, type Packet, SYN } from "../packet/packet.ts";
import { DNS_PORT, hasDnsPort } from "../protocol/dns.ts";
import { Expect, Status } from "../protocol/reading.ts";
import { Counter } from "./counters.ts";
import { Carries, type FlowStates, State } from "./flow-states.ts";
import { writePacketKey } from "./key-table.ts";
import { MAX_MESSAGE, MAX_PIECES, UNRECOGNISED } from "./limits.ts";
import { type InspectorOptions, type Judge, Outcome } from "./outcome.ts";
import type { Pending } from "./pending.ts";
import { isVerdict, type Progress, StreamReader } from "./stream-reader.ts";

/**
 * Bytes that no reader knows may be the middle of a hello whose start is late. But a server says nothing until it has
 * the whole hello, so once the client acknowledges more than it did, they were not.
 */
function cannotBeHello({ acknowledged, misses, assembly }: Pending, packet: Packet): boolean {
  if (((packet.acknowledgement - acknowledged) | 0) > 0) return true;
  const isLong = misses > UNRECOGNISED.segments && assembly.length >= UNRECOGNISED.bytes;
  return isLong || misses > MAX_PIECES || assembly.length >= MAX_MESSAGE;
}

/** Puts TCP segments in order for the reader, and keeps each flow's state. */
export class StreamInspector {
  private readonly flows: FlowStates;
  private readonly reader: StreamReader;
  private readonly counters: Float64Array;
  private readonly seesEverySyn: boolean;

  constructor(flows: FlowStates, judge: Judge, options: InspectorOptions, counters: Float64Array) {
    this.flows = flows;
    this.reader = new StreamReader(flows, judge, options, counters);
    this.counters = counters;
    this.seesEverySyn = !options.ownRules;
  }

  inspect(packet: Packet, now: number): Outcome {
    const { flows } = this;
    const isSyn = (packet.flags & SYN) !== 0;
    const isEmpty = packet.payload === packet.end;
    if (isEmpty && !isSyn) return Outcome.pass;
    const sequence = isSyn ? (packet.sequence + 1) | 0 : packet.sequence;
    const slot = this.findFlow(packet, sequence, now);
    if (isEmpty) return Outcome.pass;

    if (flows.state[slot] === State.seeking || flows.state[slot] === State.following) {
      const outcome = this.place(slot, packet, sequence, now);
      if (!isVerdict(outcome)) return outcome || this.noteRecognition(slot);
      flows.enter(slot, outcome === Outcome.block ? State.blocked : State.released);
    }
    if (flows.state[slot] !== State.released) return flows.carries[slot] & Carries.dns ? Outcome.reset : Outcome.block;
    // The client's side alone decides when a connection is let go.
    return packet.sourcePort === DNS_PORT ? Outcome.pass : Outcome.release;
  }

  /** Says when the bytes that we hold come to be unrecognised, and when they cease to be. */
  private noteRecognition(slot: number): Outcome {
    const { carries, pending } = this.flows;
    const isUnrecognised =
      (pending.get(slot)?.misses ?? 0) > 0 && !(carries[slot] & (Carries.laterNames | Carries.dns));
    if (isUnrecognised === ((carries[slot] & Carries.unrecognised) !== 0)) return Outcome.pass;
    carries[slot] ^= Carries.unrecognised;
    return isUnrecognised ? Outcome.releaseOnAnswer : Outcome.watch;
  }

  /** The slot of the segment's flow, which it makes if need be. */
  private findFlow(packet: Packet, sequence: number, now: number): number {
    const { flows } = this;
    writePacketKey(flows.table.key, packet);
    let slot = flows.find(now);
    if (slot === 0 || !this.belongs(slot, packet, sequence)) {
      slot ||= flows.add(now);
      this.begin(slot, packet, sequence);
    }
    const end = (sequence + packet.end - packet.payload) | 0;
    if (((end - flows.end[slot]) | 0) > 0) flows.end[slot] = end;
    flows.acknowledged[slot] = packet.acknowledgement;
    return slot;
  }

  /**
   * Whether the segment is of the connection that we remember between these ports. Without the SYN, only its numbers
   * can tell. To take it for a new one in error costs little: its stream is then read from here on.
   */
  private belongs(slot: number, packet: Packet, sequence: number): boolean {
    const { flows } = this;
    const state = flows.state[slot];
    if (packet.flags & SYN) return state !== State.cut && flows.origin[slot] === sequence;
    if (state === State.cut) return !this.reader.beginsConnection(slot, packet);
    if (this.seesEverySyn || packet.acknowledgement === flows.acknowledged[slot]) return true;
    // A client chooses its sequence numbers, and must not win an earlier connection's release with them.
    if (state === State.released) return false;
    const behind = (flows.end[slot] - sequence) >>> 0;
    return behind <= Math.min(MAX_MESSAGE, (flows.end[slot] - flows.origin[slot]) >>> 0);
  }

  private begin(slot: number, packet: Packet, sequence: number): void {
    const { flows } = this;
    const isSyn = (packet.flags & SYN) !== 0;
    const isDns = hasDnsPort(packet);
    const isServers = isSyn && (packet.flags & ACK) !== 0;
    // If it is the same connection after all, its later requests must still be read.
    const kept = isSyn || flows.state[slot] === State.released ? 0 : flows.carries[slot] & ~Carries.unrecognised;
    flows.carries[slot] = kept | (isDns ? Carries.dns : 0);
    flows.enter(slot, isServers && !isDns ? State.released : isSyn ? State.following : State.seeking);
    flows.next[slot] = flows.origin[slot] = flows.end[slot] = sequence;
  }

  /** Places the segment in the stream, and reads as far as there is no gap. */
  private place(slot: number, packet: Packet, sequence: number, now: number): Outcome {
    const { flows } = this;
    const { bytes, payload, end } = packet;
    let pending = flows.pending.get(slot);
    let offset = (sequence - flows.next[slot]) | 0;
    const isFollowing = flows.state[slot] === State.following;
    if (isFollowing && offset + end - payload <= 0) return Outcome.pass; // A body, or sent again.

    if (Math.abs(offset) >= MAX_MESSAGE || (!isFollowing && !pending)) {
      if (isFollowing && pending && flows.expect[slot] === Expect.anything) return Outcome.pass;
      flows.enter(slot, State.seeking);
      flows.next[slot] = sequence;
      pending = undefined;
      offset = 0;
    } else if (!isFollowing && offset < 0) {
      pending?.assembly.advance(offset); // What we took for the start was not.
      flows.next[slot] = sequence;
      offset = 0;
    }
    if (pending || offset > 0)
      return this.assemble(slot, pending ?? flows.pending.create(slot, packet, now), packet, offset, now);

    const start = payload - offset;
    const progress = this.reader.readRun(slot, packet, bytes, start, end, 0);
    if (isVerdict(progress.outcome) || start + progress.consumed >= end) return progress.outcome;
    pending = flows.pending.create(slot, packet, now);
    pending.assembly.add(0, bytes, start + progress.consumed, end);
    return this.hold(slot, pending, progress, packet) || progress.outcome;
  }

  private assemble(slot: number, pending: Pending, packet: Packet, offset: number, now: number): Outcome {
    const { flows, reader } = this;
    const { assembly } = pending;
    const sequence = (flows.next[slot] + offset) | 0;
    if (!assembly.add(offset, packet.bytes, packet.payload, packet.end)) return this.giveUp(slot);
    const isAfterGap = assembly.length <= offset;
    let progress = reader.readRun(slot, packet, assembly.bytes, 0, assembly.length, pending.judged);
    let { outcome } = progress;
    if (isVerdict(outcome)) return outcome;

    // A gap may never close, and what we hold may be the middle of something else. So the segment is read alone too.
    if (flows.state[slot] === State.following) {
      if (isAfterGap && reader.beginsWithName(slot, packet) && reader.judgeNames(packet)) return Outcome.block;
    } else if (offset > 0 && (isAfterGap || progress.status === Status.notMine)) {
      const awaitsRequest = flows.carries[slot] & Carries.laterNames && cannotBeHello(pending, packet);
      if (awaitsRequest || reader.beginsWithName(slot, packet)) {
        flows.enter(slot, State.seeking);
        return this.place(slot, packet, sequence, now);
      }
    }

    while (progress.consumed > 0) {
      assembly.advance(progress.consumed);
      flows.pending.renew(slot, pending, now);
      // The segment's end may not have fitted before, and what lay behind a body's gap may now be next.
      assembly.add((sequence - flows.next[slot]) | 0, packet.bytes, packet.payload, packet.end);
      progress = reader.readRun(slot, packet, assembly.bytes, 0, assembly.length, progress.judged);
      outcome = progress.outcome || outcome;
      if (isVerdict(outcome)) return outcome;
    }
    return this.hold(slot, pending, progress, packet) || outcome;
  }

  /** Keeps or discards the bytes that reading left over. */
  private hold(slot: number, pending: Pending, { status, judged }: Progress, packet: Packet): Outcome {
    const { flows } = this;
    const isUnrecognised = status === Status.notMine;
    pending.judged = judged;
    pending.misses = isUnrecognised ? pending.misses + 1 : 0;
    if (pending.assembly.isEmpty) flows.pending.delete(slot);
    else if (isUnrecognised && flows.state[slot] === State.following) flows.enter(slot, State.seeking);
    else if (isUnrecognised && cannotBeHello(pending, packet)) return this.letGo(slot);
    else if (pending.assembly.length >= MAX_MESSAGE) return this.giveUp(slot);
    else flows.pending.charge(pending);
    return Outcome.pass;
  }

  /** A message past the limits is let through, and counted. */
  private giveUp(slot: number): Outcome {
    this.counters[Counter.oversize]++;
    return this.letGo(slot);
  }

  /** HTTP and DNS stay watched for the next request. */
  private letGo(slot: number): Outcome {
    if (!(this.flows.carries[slot] & Carries.laterNames)) return Outcome.release;
    this.flows.enter(slot, State.seeking);
    return Outcome.pass;
  }
}
