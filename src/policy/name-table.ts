import { type FingerprintKey, fingerprintBytes } from "./fingerprint.ts";

export const MAX_NAMES = 30_000_000;
/** While a table is built, an entry is three words: high, low and rule. */
const WORDS = 3;
const GROWTH = 16_384;
const ENTRIES_PER_BUCKET = 4;

/**
 * One list's domains as fingerprints in shared memory, 11 bytes each. The top bits of a fingerprint's high word
 * choose a bucket; the bucket holds its other 48 bits, and the rule.
 */
export interface NameTable {
  /** Where each bucket begins, and where the last one ends. */
  buckets: Int32Array;
  low: Int32Array;
  high: Uint16Array;
  rules: Int32Array;
}

function bucketOf(high: number, count: number): number {
  return Math.floor((high >>> 0) * count * 2 ** -32);
}

/** The first entry at or after `from` with this fingerprint, or -1. Entries are in the order of their lines. */
export function findEntry(table: NameTable, high: number, low: number, from = 0): number {
  const { buckets } = table;
  const bucket = bucketOf(high, buckets.length - 1);
  for (let entry = Math.max(from, buckets[bucket]); entry < buckets[bucket + 1]; entry++) {
    if (table.low[entry] === low && table.high[entry] === (high & 0xffff)) return entry;
  }
  return -1;
}

export class NameTableBuilder {
  size = 0;
  private readonly key: FingerprintKey;
  /** Address space until it is used. Unlike memory from the allocator, it goes back to the system when it shrinks. */
  private readonly memory = new ArrayBuffer(0, { maxByteLength: 4 * WORDS * (MAX_NAMES + GROWTH) });
  private entries = new Int32Array(0);

  constructor(key: FingerprintKey) {
    this.key = key;
  }

  add(bytes: Uint8Array, start: number, end: number, rule: number): void {
    const at = WORDS * this.size++;
    if (at === this.entries.length) {
      this.memory.resize(4 * (at + WORDS * GROWTH));
      this.entries = new Int32Array(this.memory, 0, at + WORDS * GROWTH);
    }
    fingerprintBytes(this.key, bytes, start, end, this.entries, at);
    this.entries[at + 2] = rule;
  }

  /** A counting sort. */
  build(): NameTable {
    const { size, entries } = this;
    const count = Math.ceil((size + 1) / ENTRIES_PER_BUCKET);
    const shared = new SharedArrayBuffer(4 * (count + 1) + 10 * size);
    const buckets = new Int32Array(shared, 0, count + 1);
    const low = new Int32Array(shared, buckets.byteLength, size);
    const rules = new Int32Array(shared, low.byteOffset + 4 * size, size);
    const high = new Uint16Array(shared, rules.byteOffset + 4 * size, size);

    for (let at = 0; at < WORDS * size; at += WORDS) buckets[bucketOf(entries[at], count)]++;
    for (let bucket = 1; bucket <= count; bucket++) buckets[bucket] += buckets[bucket - 1];
    for (let at = WORDS * (size - 1); at >= 0; at -= WORDS) {
      const entry = --buckets[bucketOf(entries[at], count)];
      high[entry] = entries[at];
      low[entry] = entries[at + 1];
      rules[entry] = entries[at + 2];
    }
    this.memory.resize(0);
    return { buckets, low, high, rules };
  }
}
