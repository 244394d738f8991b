import { ACK, type Packet, SYN } from "../packet/packet.ts";
import { finishPacket, turnIntoReset } from "../packet/rewrite.ts";
import { DNS_PORT, readDnsStream } from "../protocol/dns.ts";
import { stripEch } from "../protocol/dns-rewrite.ts";
import { readChunk, readHttp } from "../protocol/http.ts";
import { Expect, type Protocol, type Reader, Reading, Status } from "../protocol/reading.ts";
import { readTls } from "../protocol/tls.ts";
import { Counter } from "./counters.ts";
import { ANCHORED, BLOCKED, DNS, type FlowStates } from "./flow-states.ts";
import { writePacketKey, writeReverseKey } from "./key-table.ts";
import { MAX_MESSAGE, MAX_UNANCHORED_SEGMENTS } from "./limits.ts";
import { type InspectorOptions, type Judge, Outcome } from "./outcome.ts";
import type { Pending } from "./pending.ts";

/** The protocols that may open a connection on any port. */
const OPENERS: readonly [Protocol, Reader][] = [
  ["tls", readTls],
  ["http", readHttp],
];
/** Sequence numbers can be compared only within half their range. */
const MAX_SKIP = 2 ** 30;

/** Follows TCP streams from message to message. No segment is held back: we keep a copy, and stop the last one. */
export class StreamInspector {
  private readonly reading = new Reading();
  private readonly flows: FlowStates;
  private readonly judge: Judge;
  private readonly options: InspectorOptions;
  private readonly counters: Float64Array;
  private readonly openers: Reader[];
  private readonly readsDns: boolean;
  // Where `readRun` stopped.
  private status: Status = Status.more;
  private consumed = 0;
  private judged = 0;

  constructor(flows: FlowStates, judge: Judge, options: InspectorOptions, counters: Float64Array) {
    this.flows = flows;
    this.judge = judge;
    this.options = options;
    this.counters = counters;
    this.openers = OPENERS.filter(([name]) => options.protocols.includes(name)).map(([, reader]) => reader);
    this.readsDns = options.protocols.includes("dns");
  }

  inspect(packet: Packet, now: number): Outcome {
    const { flows } = this;
    const syn = (packet.flags & SYN) !== 0;
    if (packet.refused && !syn) return this.refuseServer(packet, now);
    if (!syn && packet.payload === packet.end) return Outcome.pass;
    const sequence = syn ? (packet.sequence + 1) | 0 : packet.sequence;
    writePacketKey(flows.table.key, packet);
    let slot = flows.find(now);
    if (slot !== 0 && syn && flows.origin[slot] !== sequence) {
      flows.remove(slot); // The ports are used again.
      slot = 0;
    }
    if (slot === 0) slot = this.open(packet, sequence, now);
    if (packet.payload === packet.end) return Outcome.pass;

    let outcome: Outcome = Outcome.release;
    if (flows.flags[slot] & BLOCKED) outcome = Outcome.block;
    else if (flows.expect[slot] !== Expect.opaque) outcome = this.feed(slot, packet, sequence, now);
    if (outcome === Outcome.release || outcome === Outcome.block) flows.decide(slot, outcome === Outcome.block);
    // The client's side alone decides when a connection is let go.
    return outcome === Outcome.release && packet.sourcePort === DNS_PORT ? Outcome.pass : outcome;
  }

  /** The first of the server's packets becomes a reset for the client. Blocking the next resets the server. */
  private refuseServer(packet: Packet, now: number): Outcome {
    const { flows } = this;
    writePacketKey(flows.table.key, packet);
    const slot = flows.find(now) || flows.add(now);
    return flows.flags[slot] & BLOCKED ? Outcome.block : this.resetClient(slot, packet);
  }

  private open(packet: Packet, sequence: number, now: number): number {
    const { flows } = this;
    const slot = flows.add(now);
    const syn = (packet.flags & SYN) !== 0;
    const fromServer = syn && (packet.flags & ACK) !== 0;
    let dns = packet.dns || packet.sourcePort === DNS_PORT || packet.destinationPort === DNS_PORT;
    writeReverseKey(flows.table.key, packet);
    const reverse = flows.table.find();
    // The server's SYN is not queued, so the client's stands for it.
    if (syn && !fromServer && reverse !== 0 && reverse !== slot) flows.remove(reverse);
    else dns ||= reverse !== 0 && (flows.flags[reverse] & DNS) !== 0;
    dns &&= this.readsDns;
    flows.next[slot] = sequence;
    flows.origin[slot] = sequence;
    flows.flags[slot] = (syn ? ANCHORED : 0) | (dns ? DNS : 0);
    if (fromServer && !dns) flows.expect[slot] = Expect.opaque;
    return slot;
  }

  /** Places the segment in the stream, and reads as far as there is no gap. */
  private feed(slot: number, packet: Packet, sequence: number, now: number): Outcome {
    const { flows } = this;
    const { bytes, payload, end } = packet;
    let pending = flows.pending.get(slot);
    let offset = (sequence - flows.next[slot]) | 0;
    const anchored = (flows.flags[slot] & ANCHORED) !== 0;
    if (anchored && offset + end - payload <= 0) return Outcome.pass; // A body, or sent again.

    if (Math.abs(offset) >= MAX_MESSAGE || (!anchored && !pending)) {
      if (anchored && pending && flows.expect[slot] === Expect.anything) return Outcome.pass;
      flows.loseAnchor(slot);
      flows.next[slot] = sequence;
      pending = undefined;
      offset = 0;
    } else if (!anchored && offset < 0) {
      pending?.assembly.advance(offset); // What we took for the start was not.
      flows.next[slot] = sequence;
      offset = 0;
    }

    if (!pending && offset <= 0) {
      const start = payload - offset;
      const outcome = this.readRun(slot, packet, bytes, start, end, 0);
      if (this.isFinal(slot, outcome) || start + this.consumed >= end) return outcome;
      pending = flows.pending.create(slot, packet, now);
      pending.assembly.add(0, bytes, start + this.consumed, end);
      return this.keep(slot, pending) || outcome;
    }
    return this.assemble(slot, pending ?? flows.pending.create(slot, packet, now), packet, offset, now);
  }

  private assemble(slot: number, pending: Pending, packet: Packet, offset: number, now: number): Outcome {
    const { flows } = this;
    const { assembly } = pending;
    const segment = (flows.next[slot] + offset) | 0;
    if (!assembly.add(offset, packet.bytes, packet.payload, packet.end)) return this.giveUp(slot, pending);
    const reached = assembly.length > offset;
    let outcome = this.readRun(slot, packet, assembly.bytes, 0, assembly.length, pending.judged);
    if (this.isFinal(slot, outcome)) return outcome;

    // The gap before this segment may never close, and what we hold may be the middle of something else.
    const adrift = flows.flags[slot] & ANCHORED ? !reached : offset > 0;
    if (adrift && (!reached || this.status === Status.notMine) && this.beginsMessage(slot, packet)) {
      if (flows.flags[slot] & ANCHORED) return this.judgeNames(packet, 0) ? Outcome.block : this.keep(slot, pending);
      flows.pending.delete(slot);
      return this.feed(slot, packet, segment, now);
    }

    while (this.consumed > 0) {
      assembly.advance(this.consumed);
      flows.pending.renew(slot, pending, now);
      // The segment's end may not have fitted before, and what lay behind a body's gap may now be next.
      assembly.add((segment - flows.next[slot]) | 0, packet.bytes, packet.payload, packet.end);
      outcome = this.readRun(slot, packet, assembly.bytes, 0, assembly.length, this.judged) || outcome;
      if (this.isFinal(slot, outcome)) return outcome;
    }
    return this.keep(slot, pending) || outcome;
  }

  private isFinal(slot: number, outcome: Outcome): boolean {
    return outcome === Outcome.block || outcome === Outcome.release || (this.flows.flags[slot] & BLOCKED) !== 0;
  }

  /** Settles what becomes of the bytes that `readRun` left over. */
  private keep(slot: number, pending: Pending): Outcome {
    const { flows } = this;
    pending.judged = this.judged;
    if (pending.assembly.isEmpty) flows.pending.delete(slot);
    else if (this.status === Status.notMine && flows.expect[slot] !== Expect.anything) flows.loseAnchor(slot);
    else if (this.status === Status.notMine && ++pending.misses > MAX_UNANCHORED_SEGMENTS) return Outcome.release;
    else if (pending.assembly.length >= MAX_MESSAGE)
      return pending.misses > 0 ? Outcome.release : this.giveUp(slot, pending);
    else flows.pending.charge(pending);
    return Outcome.pass;
  }

  /** A message past the limits is let through and counted. HTTP stays watched for the next request. */
  private giveUp(slot: number, pending: Pending): Outcome {
    const { flows } = this;
    this.counters[Counter.oversize]++;
    if (flows.expect[slot] === Expect.anything && pending.judged === 0) return Outcome.release;
    if (flows.expect[slot] === Expect.anything) flows.expect[slot] = Expect.request;
    flows.loseAnchor(slot);
    return Outcome.pass;
  }

  private beginsMessage(slot: number, packet: Packet): boolean {
    const expect = this.flows.expect[slot] === Expect.chunk ? Expect.request : this.flows.expect[slot];
    return (
      this.readMessage(slot, expect, packet.bytes, packet.payload, packet.end) !== Status.notMine &&
      this.reading.names.length > 0
    );
  }

  /** Reads and judges the messages from `start` on, and moves the flow's position past the whole ones. */
  private readRun(slot: number, packet: Packet, bytes: Buffer, start: number, end: number, judged: number): Outcome {
    const { flows, reading } = this;
    let outcome: Outcome = Outcome.pass;
    let at = start;
    this.status = Status.more;
    this.judged = judged;
    while (at < end) {
      this.status = this.readMessage(slot, flows.expect[slot], bytes, at, end);
      if (this.status === Status.notMine) {
        if (flows.flags[slot] & ANCHORED && flows.expect[slot] === Expect.anything) return Outcome.release;
        break;
      }
      if (this.judgeNames(packet, this.judged)) return reading.answer ? this.resetClient(slot, packet) : Outcome.block;
      this.judged = this.status === Status.more ? reading.names.length : 0;
      if (this.status === Status.more) break;
      if (reading.next === Expect.opaque) return Outcome.release;
      if (reading.answer && this.strip(packet, bytes, at + 2, at + reading.length)) outcome = Outcome.rewrite;
      flows.expect[slot] = reading.next;
      flows.flags[slot] |= ANCHORED;
      at += Math.min(reading.length, MAX_SKIP);
    }
    this.consumed = at - start;
    flows.next[slot] += this.consumed;
    return outcome;
  }

  private readMessage(slot: number, expect: number, bytes: Buffer, start: number, end: number): Status {
    const { reading, openers } = this;
    if (expect === Expect.request) return readHttp(bytes, start, end, reading);
    if (expect === Expect.chunk) return readChunk(bytes, start, end, reading);
    for (let index = 0; index < openers.length && expect === Expect.anything; index++) {
      const status = openers[index](bytes, start, end, reading);
      if (status !== Status.notMine) return status;
    }
    return this.flows.flags[slot] & DNS ? readDnsStream(bytes, start, end, reading) : Status.notMine;
  }

  private judgeNames(packet: Packet, from: number): boolean {
    const { reading } = this;
    for (let index = from; index < reading.names.length; index++) {
      if (this.judge(reading.names[index], packet, reading) && !this.options.passive) return true;
    }
    return false;
  }

  /** Rejecting a resolver's answer would reset the resolver, and leave the client waiting. */
  private resetClient(slot: number, packet: Packet): Outcome {
    this.flows.decide(slot, true);
    turnIntoReset(packet);
    return Outcome.rewrite;
  }

  /** Only an answer that lies wholly in this segment can be changed: earlier segments have left. */
  private strip(packet: Packet, bytes: Buffer, start: number, end: number): boolean {
    if (!this.options.stripEch) return false;
    const inSegment = packet.bytes.subarray(packet.payload, packet.end).indexOf(bytes.subarray(start, end));
    const message = packet.payload + inSegment;
    if (inSegment < 0 || !stripEch(packet.bytes, message, message + end - start)) return false;
    this.counters[Counter.echStripped]++;
    finishPacket(packet, packet.end);
    return true;
  }
}
