import { MAX_NAME } from "../protocol/name.ts";

/** Two random words. Every table that one lookup visits must be built with the same. */
export type FingerprintKey = readonly [number, number];

export function createFingerprintKey(): FingerprintKey {
  const [first, second] = crypto.getRandomValues(new Int32Array(2));
  return [first, second];
}

// Two independent lanes of 32 bits. A name is read from its end, so that one pass yields every suffix.
function stepHigh(state: number, byte: number): number {
  const mixed = Math.imul(state ^ byte, 0x9e3779b1);
  return mixed ^ (mixed >>> 15);
}

function stepLow(state: number, byte: number): number {
  const mixed = Math.imul((state + byte) | 0, 0x85ebca6b);
  return mixed ^ (mixed >>> 13);
}

/** Writes the fingerprint of a name as two words. */
export function fingerprintBytes(
  key: FingerprintKey,
  bytes: Uint8Array,
  start: number,
  end: number,
  out: Int32Array,
  at: number,
): void {
  let high = key[0];
  let low = key[1];
  for (let index = end - 1; index >= start; index--) {
    high = stepHigh(high, bytes[index]);
    low = stepLow(low, bytes[index]);
  }
  out[at] = stepHigh(high, 0);
  out[at + 1] = stepLow(low, 0);
}

/** The fingerprints of a name's suffixes on label boundaries, from its last label to the whole name. */
export class Suffixes {
  count = 0;
  readonly high = new Int32Array(MAX_NAME + 1);
  readonly low = new Int32Array(MAX_NAME + 1);
  readonly start = new Int32Array(MAX_NAME + 1);

  load(key: FingerprintKey, name: string): void {
    let high = key[0];
    let low = key[1];
    let count = 0;
    for (let index = name.length - 1; index >= 0 && count <= MAX_NAME; index--) {
      const code = name.charCodeAt(index);
      high = stepHigh(high, code);
      low = stepLow(low, code);
      if (index > 0 && name.charCodeAt(index - 1) !== 0x2e) continue;
      this.high[count] = stepHigh(high, 0);
      this.low[count] = stepLow(low, 0);
      this.start[count++] = index;
    }
    this.count = count;
  }
}
