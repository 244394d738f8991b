import { Expect } from "../protocol/reading.ts";
import { Counter } from "./counters.ts";
import { KeyTable } from "./key-table.ts";
import { MAX_FLOW_AGE, MAX_FLOWS } from "./limits.ts";
import { PendingStore } from "./pending.ts";

/** We know where the next message begins: we saw the SYN, or have read a message. */
export const ANCHORED = 1;
export const BLOCKED = 2;
export const DNS = 4;

/** What we remember of each flow, in arrays by slot. When they are full, the flow that idled longest goes. */
export class FlowStates {
  readonly table = new KeyTable(MAX_FLOWS);
  readonly expect = new Uint8Array(MAX_FLOWS + 1);
  readonly flags = new Uint8Array(MAX_FLOWS + 1);
  /** TCP: the sequence number of the next message. */
  readonly next = new Int32Array(MAX_FLOWS + 1);
  /** TCP: the sequence number after the SYN. QUIC: the tag of the newest connection between these ports. */
  readonly origin = new Int32Array(MAX_FLOWS + 1);
  readonly pending: PendingStore;
  private readonly seen = new Float64Array(MAX_FLOWS + 1);
  private nextExpiry = 0;

  constructor(counters: Float64Array) {
    this.pending = new PendingStore(counters, (slot, pending) => {
      if (pending.misses === 0) counters[Counter.forgotten]++;
      this.loseAnchor(slot);
    });
  }

  /** The slot of `table.key`, or 0. `now` is in milliseconds, on a clock that need not be the wall's. */
  find(now: number): number {
    if (now >= this.nextExpiry) {
      this.nextExpiry = now + 1000;
      this.pending.expire(now);
    }
    const slot = this.table.find();
    if (slot === 0) return 0;
    if (now - this.seen[slot] > MAX_FLOW_AGE) {
      this.remove(slot);
      return 0;
    }
    this.seen[slot] = now;
    this.table.touch(slot);
    return slot;
  }

  /** Adds `table.key`, which `find` did not find. */
  add(now: number): number {
    const { table } = this;
    if (table.size === table.capacity) {
      // Unfinished messages have limits of their own, so that a flood of SYNs cannot push them out.
      while (this.pending.get(table.oldest)) table.touch(table.oldest);
      table.remove(table.oldest);
    }
    const slot = table.add();
    this.seen[slot] = now;
    this.expect[slot] = Expect.anything;
    this.flags[slot] = 0;
    this.origin[slot] = 0;
    return slot;
  }

  remove(slot: number): void {
    this.pending.delete(slot);
    this.table.remove(slot);
  }

  /** Nothing more is read from the flow. */
  decide(slot: number, blocked: boolean): void {
    this.pending.delete(slot);
    this.expect[slot] = Expect.opaque;
    if (blocked) this.flags[slot] |= BLOCKED;
  }

  /** For a TCP connection that has been cut, in case its mark is wiped and its data comes to us again. */
  block(key: Int32Array, now: number): void {
    this.table.key.set(key);
    this.decide(this.find(now) || this.add(now), true);
  }

  /** From here on, any segment may begin a message. */
  loseAnchor(slot: number): void {
    this.pending.delete(slot);
    this.flags[slot] &= ~ANCHORED;
    if (this.expect[slot] === Expect.chunk) this.expect[slot] = Expect.request;
  }
}
