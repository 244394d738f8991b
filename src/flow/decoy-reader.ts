/*
 * Apps that get round filters send decoys which the server never takes, overlap their segments, begin before the
 * stream's start, or put an urgent byte into the name. So we keep what a client has sent until the server answers, and
 * judge every name that a server could read in it. An honest client's segments have one reading, and cost one copy.
 */
import { type Packet, URG } from "../packet/packet.ts";
import { METHODS, readHttp } from "../protocol/http.ts";
import { type Protocol, type Reader, Reading } from "../protocol/reading.ts";
import { readTls } from "../protocol/tls.ts";
import { Counter } from "./counters.ts";
import { Carries, type FlowStates, State } from "./flow-states.ts";
import { MAX_DECOY_DISTANCE, MAX_OPENINGS, MAX_OVERLAP } from "./limits.ts";
import { Doubt, type InspectorOptions, type Judge } from "./outcome.ts";
import { contradicts, findReadings, findRun } from "./readings.ts";
import type { Segment, SegmentLog } from "./segment-log.ts";

const TLS_RECORD = Buffer.of(0x16, 0x03);
const HTTP_VERSION = Buffer.from(" HTTP/1.");
/** A handshake record that holds a ClientHello, or a request line. */
const OPENING = new RegExp(`(?=\\x16\\x03...\\x01|(?:${METHODS.join("|")}) )`, "gs");
const OPENING_SIZE = 8;

function opensMessage({ bytes }: Segment): boolean {
  return bytes.toString("latin1", 0, OPENING_SIZE).search(OPENING) === 0;
}

/** What decoys are told apart by: hop limit, headers' lengths, flags but PSH, URG and ECN, and acknowledgement. */
function findLikeness({ start, hopLimit, payload, flags, acknowledgement }: Packet): number {
  return Math.imul(acknowledgement, 0x9e3779b1) ^ (hopLimit << 16) ^ ((payload - start) << 8) ^ (flags & 0x17);
}

/** The pointer is one past the urgent byte, and Linux takes 0 for the first (RFC 6093, section 3.1). */
function findUrgentByte({ bytes, transport, flags }: Packet): number {
  return flags & URG ? Math.max(0, bytes.readUInt16BE(transport + 18) - 1) : -1;
}

export class DecoyReader {
  private readonly reading = new Reading();
  private readonly flows: FlowStates;
  private readonly log: SegmentLog;
  private readonly judge: Judge;
  private readonly options: InspectorOptions;
  private readonly counters: Float64Array;
  /** About the segment that was noted last. */
  private isNew = false;
  private isInOrder = false;
  private isAlone = false;

  constructor(flows: FlowStates, log: SegmentLog, judge: Judge, options: InspectorOptions, counters: Float64Array) {
    this.flows = flows;
    this.log = log;
    this.judge = judge;
    this.options = options;
    this.counters = counters;
  }

  /** Keeps the segment, and says how it clashes with the earlier ones. `ahead` is its distance from their end. */
  note(slot: number, packet: Packet, sequence: number, ahead: number, isBody: boolean): Doubt | undefined {
    const { flows, log } = this;
    const { bytes, payload, end } = packet;
    const urgent = findUrgentByte(packet);
    this.isAlone = flows.lastSegment[slot] === 0;
    this.isInOrder = ahead === 0 && urgent < 0;
    this.isNew = !(isBody && this.isInOrder && !(flows.carries[slot] & Carries.suspect));
    let doubt: Doubt | undefined = urgent >= 0 ? Doubt.contradiction : undefined;
    if (!this.isInOrder && !this.isAlone) {
      const segment = { offset: 0, bytes: bytes.subarray(payload, end), urgent, likeness: 0 };
      const { segments, isWhole } = log.list(flows.lastSegment[slot], sequence);
      this.isNew = !segments.some(
        (old) => old.offset === 0 && old.urgent === urgent && old.bytes.equals(segment.bytes),
      );
      // A keep-alive may hold one byte of garbage (RFC 9293, section 3.8.4).
      const isKeepAlive = ahead === -1 && end - payload === 1;
      if (isKeepAlive && bytes[payload] === 0) this.isNew = false; // No name ends in that.
      if (!isKeepAlive && segments.some((old) => contradicts(old, segment))) doubt = Doubt.contradiction;
      else if (!isWhole && this.isNew && ahead < 0 && !(flows.carries[slot] & Carries.laterNames))
        doubt ??= Doubt.limit;
      const opensToo = (old: Segment): boolean =>
        old.offset !== 0 && Math.abs(old.offset) < MAX_DECOY_DISTANCE && opensMessage(old);
      if (this.isNew && !isBody && opensMessage(segment) && segments.some(opensToo)) this.flag(slot);
    }
    if (doubt === Doubt.contradiction) this.suspect(slot);
    packet.isSuspect = (flows.carries[slot] & Carries.flagged) !== 0;
    if (!this.isNew) return doubt;
    flows.lastSegment[slot] = log.add(
      flows.lastSegment[slot],
      sequence,
      bytes,
      payload,
      end,
      urgent,
      findLikeness(packet),
    );
    flows.logged[slot] += end - payload;
    return doubt;
  }

  /**
   * After `note`, and after the stream's own reader has found nothing to block. Returns "blocked", or else the protocol
   * of the likeliest reading.
   */
  search(slot: number, packet: Packet, sequence: number): Protocol | "blocked" | undefined {
    const { flows, reading, judge } = this;
    const from = this.isNew ? this.findFirstOpening(slot, packet, sequence) : undefined;
    if (from === undefined) return undefined;
    const run = findRun(this.log.list(flows.lastSegment[slot], sequence).segments, 0);
    const start = Math.min(...run.map(({ offset }) => offset));
    const isSuspect = (flows.carries[slot] & Carries.suspect) !== 0;
    // What a server skips of a segment that begins too early lies within that one segment.
    const mayOpen = (at: number): boolean =>
      isSuspect || (at + start >= from && (at < MAX_OVERLAP || run.some(({ offset }) => offset === at + start)));
    let likeliest: Protocol | undefined;
    let isFirst = true;
    for (const stream of findReadings(run)) {
      const found = stream
        .toString("latin1")
        .matchAll(OPENING)
        .map(({ index }) => index);
      for (const at of new Set([0, ...found.filter(mayOpen).take(MAX_OPENINGS)].filter(mayOpen))) {
        for (const name of this.read(stream, at)) {
          // What was judged may be an earlier connection's name, on the same ports.
          if (!(this.options.passive && flows.wasJudged(slot, name)) && judge.wouldBlockName(name, packet)) {
            this.suspect(slot);
            packet.isSuspect = true;
            if (judge.blocksName(name, packet, reading) && !this.options.passive) return "blocked";
            flows.noteJudged(slot, name);
          } else if (isFirst && isSuspect && !this.options.passive) {
            likeliest = reading.protocol;
            // So that the log has it, and the connection can be cut by it.
            if (!flows.wasJudged(slot, name) && judge.blocksName(name, packet, reading)) return "blocked";
            flows.noteJudged(slot, name);
          }
        }
      }
      isFirst = false;
    }
    return likeliest;
  }

  private flag(slot: number): void {
    if (!(this.flows.carries[slot] & Carries.flagged)) this.counters[Counter.ambiguous]++;
    this.flows.carries[slot] |= Carries.flagged;
  }

  private suspect(slot: number): void {
    this.flag(slot);
    this.flows.carries[slot] |= Carries.suspect;
  }

  /** The lowest offset from the segment at which a message could begin that its reader has missed, if there is one. */
  private findFirstOpening(slot: number, packet: Packet, sequence: number): number | undefined {
    const { flows } = this;
    const carries = flows.carries[slot];
    if (carries & Carries.dns) return undefined;
    if (carries & Carries.suspect) return Number.NEGATIVE_INFINITY;
    if (carries & Carries.syn && !this.options.ownRules) return undefined; // We know where the stream begins.
    if (((sequence - flows.origin[slot]) | 0) < 0) return Number.NEGATIVE_INFINITY;
    if (carries & Carries.laterNames && flows.state[slot] !== State.released) {
      const unread = flows.pending.get(slot)?.assembly;
      if (unread && !(carries & Carries.body)) return Number.NEGATIVE_INFINITY;
      // A body may hold anything, so only what lies past the last request can be another.
      const next = (flows.next[slot] - sequence) | 0;
      return next < 0 && unread?.hasGap ? next + 1 : undefined;
    }
    if (!this.isAlone) return Number.NEGATIVE_INFINITY;
    const rest = packet.bytes.subarray(packet.payload + 1, packet.end);
    return rest.includes(TLS_RECORD) || rest.includes(HTTP_VERSION) ? 1 : undefined;
  }

  private read(stream: Buffer, at: number): readonly string[] {
    const [protocol, reader]: [Protocol, Reader] = stream[at] === TLS_RECORD[0] ? ["tls", readTls] : ["http", readHttp];
    this.reading.begin(protocol);
    if (this.options.protocols.includes(protocol)) reader(stream, at, stream.length, this.reading);
    return [...this.reading.names];
  }
}
