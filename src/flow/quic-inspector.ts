import type { Packet } from "../packet/packet.ts";
import { findInitial, Initial, visitCryptoFrames } from "../protocol/quic.ts";
import { InitialKeys } from "../protocol/quic-keys.ts";
import { Expect, Reading, Status } from "../protocol/reading.ts";
import { readClientHello } from "../protocol/tls.ts";
import { Counter } from "./counters.ts";
import { BLOCKED, type FlowStates } from "./flow-states.ts";
import { writePacketKey } from "./key-table.ts";
import { MAX_INITIALS, MAX_MESSAGE } from "./limits.ts";
import { type Judge, Outcome } from "./outcome.ts";

/** Tells apart the connections that share a pair of ports. Never 0, which is the tag of the pair itself. */
function tagConnection(bytes: Buffer, initial: Initial): number {
  let hash = initial.version.first | 0;
  for (let at = initial.connectionId; at < initial.connectionIdEnd; at++)
    hash = Math.imul(hash ^ bytes[at], 0x01000193);
  return hash >>> 2 || 1;
}

/** Gathers each QUIC connection's hello from its client's Initial packets. */
export class QuicInspector {
  private readonly initial = new Initial();
  private readonly reading = new Reading();
  private readonly flows: FlowStates;
  private readonly judge: Judge;
  private readonly counters: Float64Array;

  constructor(flows: FlowStates, judge: Judge, counters: Float64Array) {
    this.flows = flows;
    this.judge = judge;
    this.counters = counters;
  }

  inspect(packet: Packet, now: number): Outcome {
    const { initial } = this;
    let outcome: Outcome = Outcome.pass;
    let at = packet.payload;
    for (let count = 0; count < MAX_INITIALS && findInitial(packet.bytes, at, packet.end, initial); count++) {
      const slot = this.readInitial(packet, now);
      if (slot !== 0 && this.flows.flags[slot] & BLOCKED) outcome = Outcome.block;
      at = initial.end;
    }
    return outcome;
  }

  private find(packet: Packet, tag: number, now: number): number {
    writePacketKey(this.flows.table.key, packet, tag);
    return this.flows.find(now);
  }

  /** Returns the slot of the connection that `this.initial` belongs to, or 0. */
  private readInitial(packet: Packet, now: number): number {
    const { flows, initial } = this;
    const { bytes } = packet;
    const tag = tagConnection(bytes, initial);
    let slot = this.find(packet, tag, now);
    if (slot !== 0 && flows.expect[slot] === Expect.opaque) return slot;

    let keys = flows.pending.get(slot)?.keys;
    keys ??= new InitialKeys(initial.version, bytes.subarray(initial.connectionId, initial.connectionIdEnd));
    let frames = keys.open(bytes, initial.start, initial.numberOffset, initial.end);
    if (frames) {
      slot ||= flows.add(now);
      flows.origin[this.find(packet, 0, now) || flows.add(now)] = tag;
    } else {
      // Once the server has answered, the client uses the server's connection id, but keeps its first keys.
      const pair = this.find(packet, 0, now);
      slot = pair === 0 ? 0 : this.find(packet, flows.origin[pair], now);
      keys = flows.pending.get(slot)?.keys;
      frames = keys?.open(bytes, initial.start, initial.numberOffset, initial.end);
    }
    if (frames && keys) this.readFrames(slot, packet, keys, frames, now);
    return slot;
  }

  private readFrames(slot: number, packet: Packet, keys: InitialKeys, frames: Buffer, now: number): void {
    const { flows, reading } = this;
    const pending = flows.pending.get(slot) ?? flows.pending.create(slot, packet, now);
    const { assembly } = pending;
    pending.keys = keys;
    let fits = true;
    visitCryptoFrames(frames, (offset, start, end) => {
      fits &&= assembly.add(offset, frames, start, end);
    });
    reading.begin("quic");
    const status = readClientHello(assembly.bytes, 0, assembly.length, reading);
    if (status === Status.more && fits && assembly.length < MAX_MESSAGE) {
      flows.pending.charge(pending);
      return;
    }
    if (status === Status.more) this.counters[Counter.oversize]++;
    flows.decide(slot, reading.names.length > 0 && this.judge(reading.names[0], packet, reading));
  }
}
