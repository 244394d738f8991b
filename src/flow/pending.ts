import type { Packet } from "../packet/packet.ts";
import type { InitialKeys } from "../protocol/quic-keys.ts";
import { Assembly } from "./assembly.ts";
import { Counter } from "./counters.ts";
import { MAX_PENDING, MAX_PENDING_AGE, MAX_PENDING_PER_CLIENT } from "./limits.ts";

/** A share of the budget. Its slots are in the order of their age. */
interface Account {
  slots: Set<number>;
  bytes: number;
}

/** A flow's unfinished message. */
export class Pending {
  readonly assembly = new Assembly();
  readonly client: string;
  since: number;
  /** How many of the message's names have been judged already. */
  judged = 0;
  /** Segments that no reader wanted. */
  misses = 0;
  /** TCP: the acknowledgement number of its first segment. */
  readonly acknowledged: number;
  keys: InitialKeys | undefined;
  charged = 0;

  constructor(client: string, acknowledged: number, since: number) {
    this.acknowledged = acknowledged;
    this.client = client;
    this.since = since;
  }
}

/** Holds unfinished messages within their limits. A client that passes its own limit loses only its own. */
export class PendingStore {
  private readonly bySlot = new Map<number, Pending>();
  private readonly clients = new Map<string, Account>();
  private readonly all: Account = { slots: new Set(), bytes: 0 };
  private readonly counters: Float64Array;
  private readonly onForget: (slot: number, pending: Pending) => void;

  constructor(counters: Float64Array, onForget: (slot: number, pending: Pending) => void) {
    this.counters = counters;
    this.onForget = onForget;
  }

  get bytes(): number {
    return this.all.bytes;
  }

  get(slot: number): Pending | undefined {
    return this.bySlot.size === 0 ? undefined : this.bySlot.get(slot);
  }

  create(slot: number, packet: Packet, now: number): Pending {
    const pending = new Pending(
      packet.bytes.toString("latin1", packet.source, packet.destination),
      packet.acknowledgement,
      now,
    );
    const account = this.clients.get(pending.client) ?? { slots: new Set(), bytes: 0 };
    this.clients.set(pending.client, account);
    account.slots.add(slot);
    this.all.slots.add(slot);
    this.bySlot.set(slot, pending);
    this.counters[Counter.buffered]++;
    return pending;
  }

  /** Starts the age anew, for a buffer that now holds a later message. */
  renew(slot: number, pending: Pending, now: number): void {
    pending.since = now;
    this.all.slots.delete(slot);
    this.all.slots.add(slot);
  }

  /** Charges what the buffer has grown by, and forgets the oldest messages until the limits hold again. */
  charge(pending: Pending): void {
    const account = this.clients.get(pending.client) as Account;
    const growth = pending.assembly.bytes.length - pending.charged;
    pending.charged += growth;
    account.bytes += growth;
    this.all.bytes += growth;
    this.enforce(account, MAX_PENDING_PER_CLIENT);
    this.enforce(this.all, MAX_PENDING);
  }

  expire(now: number): void {
    if (this.bySlot.size === 0) return;
    for (const slot of this.all.slots) {
      if (now - (this.bySlot.get(slot) as Pending).since <= MAX_PENDING_AGE) return;
      this.forget(slot);
    }
  }

  delete(slot: number): void {
    const pending = this.get(slot);
    if (!pending) return;
    const account = this.clients.get(pending.client) as Account;
    account.bytes -= pending.charged;
    this.all.bytes -= pending.charged;
    account.slots.delete(slot);
    this.all.slots.delete(slot);
    this.bySlot.delete(slot);
    if (account.slots.size === 0) this.clients.delete(pending.client);
  }

  private enforce(account: Account, limit: { flows: number; bytes: number }): void {
    while (account.slots.size > limit.flows || account.bytes > limit.bytes) {
      this.forget(account.slots.values().next().value as number);
    }
  }

  private forget(slot: number): void {
    const pending = this.bySlot.get(slot) as Pending;
    this.delete(slot);
    this.onForget(slot, pending);
  }
}
