import type { Packet } from "../packet/packet.ts";
import { findInitial, Initial, visitCryptoFrames } from "../protocol/quic.ts";
import { InitialKeys } from "../protocol/quic-keys.ts";
import { Reading, Status } from "../protocol/reading.ts";
import { readClientHello } from "../protocol/tls.ts";
import { Counter } from "./counters.ts";
import { type FlowStates, State } from "./flow-states.ts";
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
      const found = this.readInitial(packet, now);
      if (found !== Outcome.pass && outcome !== Outcome.block) outcome = found;
      at = initial.end;
    }
    return outcome;
  }

  private find(packet: Packet, tag: number, now: number): number {
    writePacketKey(this.flows.table.key, packet, tag);
    return this.flows.find(now);
  }

  /** Only the Initial that completes an allowed hello gives `release`. */
  private readInitial(packet: Packet, now: number): Outcome {
    const { flows, initial } = this;
    const { bytes } = packet;
    const tag = tagConnection(bytes, initial);
    let slot = this.find(packet, tag, now);
    if (slot !== 0 && flows.state[slot] !== State.seeking) return this.recall(slot);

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
    return frames && keys ? this.readFrames(slot, packet, keys, frames, now) : this.recall(slot);
  }

  private recall(slot: number): Outcome {
    return slot !== 0 && this.flows.state[slot] === State.blocked ? Outcome.block : Outcome.pass;
  }

  private readFrames(slot: number, packet: Packet, keys: InitialKeys, frames: Buffer, now: number): Outcome {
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
      return Outcome.pass;
    }
    if (status === Status.more) this.counters[Counter.oversize]++;
    const blocked = reading.names.length > 0 && this.judge(reading.names[0], packet, reading);
    flows.enter(slot, blocked ? State.blocked : State.released);
    return blocked ? Outcome.block : Outcome.release;
  }
}
