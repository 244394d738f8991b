const MAX_TALLIED = 1000;

/** Counts within a bound: when it is full, the rarer half goes. */
export class Tally {
  private counts = new Map<string, number>();

  add(key: string, count = 1): void {
    if (this.counts.size >= MAX_TALLIED && !this.counts.has(key)) this.counts = new Map(this.top(MAX_TALLIED / 2));
    this.counts.set(key, (this.counts.get(key) ?? 0) + count);
  }

  top(count: number): [string, number][] {
    return [...this.counts].sort((a, b) => b[1] - a[1]).slice(0, count);
  }
}
