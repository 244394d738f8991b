import { MAX_MESSAGE, MAX_PIECES } from "./limits.ts";

const EMPTY: Buffer = Buffer.alloc(0);
const MIN_CAPACITY = 2048;

/** Puts a message together from pieces in any order. Where pieces overlap the first stays, as at a receiver. */
export class Assembly {
  bytes = EMPTY;
  /** The start and end of each run that we have: ascending, and never touching. */
  private runs: number[] = [];

  /** How many bytes from the start have no gap. */
  get length(): number {
    return this.runs.length > 0 && this.runs[0] === 0 ? this.runs[1] : 0;
  }

  get hasGap(): boolean {
    return this.runs.length > (this.length > 0 ? 2 : 0);
  }

  get isEmpty(): boolean {
    return this.runs.length === 0;
  }

  /** Keeps what lies within MAX_MESSAGE. False when the message is in too many pieces. */
  add(offset: number, source: Buffer, start: number, end: number): boolean {
    const from = Math.max(0, offset);
    const to = Math.min(MAX_MESSAGE, offset + end - start);
    if (from >= to) return true;
    this.reserve(to);
    const { runs, bytes } = this;
    let first = 0;
    while (first < runs.length && runs[first + 1] < from) first += 2;
    let last = first;
    let at = from;
    for (; last < runs.length && runs[last] <= to; last += 2) {
      if (runs[last] > at) source.copy(bytes, at, start + at - offset, start + runs[last] - offset);
      at = Math.max(at, runs[last + 1]);
    }
    if (at < to) source.copy(bytes, at, start + at - offset, start + to - offset);
    runs.splice(first, last - first, last > first ? Math.min(from, runs[first]) : from, Math.max(at, to));
    return runs.length <= 2 * MAX_PIECES;
  }

  /** Moves the start by `distance`: forward over bytes that are read, or back to make room for earlier ones. */
  advance(distance: number): void {
    if (distance === 0) return;
    const moved: number[] = [];
    for (let index = 0; index < this.runs.length; index += 2) {
      const from = Math.max(0, this.runs[index] - distance);
      const to = Math.min(MAX_MESSAGE, this.runs[index + 1] - distance);
      if (from < to) moved.push(from, to);
    }
    this.runs = moved;
    if (moved.length === 0) return;
    this.reserve(moved[moved.length - 1]);
    this.bytes.copyWithin(Math.max(0, -distance), Math.max(0, distance));
  }

  private reserve(size: number): void {
    if (size <= this.bytes.length) return;
    const larger = Buffer.allocUnsafeSlow(Math.min(MAX_MESSAGE, Math.max(MIN_CAPACITY, size, 2 * this.bytes.length)));
    larger.set(this.bytes);
    this.bytes = larger;
  }
}
