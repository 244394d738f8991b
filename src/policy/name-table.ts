import { type FingerprintKey, fingerprintBytes } from "./fingerprint.ts";

const CHUNK_ENTRIES = 16_384;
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
  /** Each entry is high, low and rule. */
  private readonly chunks: Int32Array<ArrayBuffer>[] = [];
  private chunk = new Int32Array(0);
  private used = 0;

  constructor(key: FingerprintKey) {
    this.key = key;
  }

  add(bytes: Uint8Array, start: number, end: number, rule: number): void {
    if (this.used === this.chunk.length) {
      this.chunk = new Int32Array(3 * CHUNK_ENTRIES);
      this.chunks.push(this.chunk);
      this.used = 0;
    }
    fingerprintBytes(this.key, bytes, start, end, this.chunk, this.used);
    this.chunk[this.used + 2] = rule;
    this.used += 3;
    this.size++;
  }

  /** A counting sort. It gives its working memory back at once, without waiting for the collector. */
  build(): NameTable {
    const { size, chunks } = this;
    const count = Math.ceil((size + 1) / ENTRIES_PER_BUCKET);
    const memory = new SharedArrayBuffer(4 * (count + 1) + 10 * size);
    const buckets = new Int32Array(memory, 0, count + 1);
    const low = new Int32Array(memory, buckets.byteLength, size);
    const rules = new Int32Array(memory, low.byteOffset + 4 * size, size);
    const high = new Uint16Array(memory, rules.byteOffset + 4 * size, size);
    const usedOf = (chunk: Int32Array): number => (chunk === this.chunk ? this.used : chunk.length);

    for (const chunk of chunks)
      for (let at = usedOf(chunk) - 3; at >= 0; at -= 3) buckets[bucketOf(chunk[at], count)]++;
    for (let bucket = 1; bucket <= count; bucket++) buckets[bucket] += buckets[bucket - 1];
    for (let chunk = chunks.pop(); chunk; chunk = chunks.pop()) {
      for (let at = usedOf(chunk) - 3; at >= 0; at -= 3) {
        const entry = --buckets[bucketOf(chunk[at], count)];
        high[entry] = chunk[at];
        low[entry] = chunk[at + 1];
        rules[entry] = chunk[at + 2];
      }
      chunk.buffer.transfer(0);
    }
    return { buckets, low, high, rules };
  }
}
