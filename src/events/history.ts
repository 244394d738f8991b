import type { Activity, LogEntry } from "../daemon-status.ts";

const PERIOD = 600_000;
const PERIODS = 144;
const MAX_TALLIED = 1000;
const TOP = 10;

/** Counts within a bound: when it is full, the rarer half goes. */
class Tally {
  private counts = new Map<string, number>();

  add(key: string): void {
    if (this.counts.size >= MAX_TALLIED && !this.counts.has(key)) this.counts = new Map(this.top(MAX_TALLIED / 2));
    this.counts.set(key, (this.counts.get(key) ?? 0) + 1);
  }

  top(count: number): [string, number][] {
    return [...this.counts].sort((a, b) => b[1] - a[1]).slice(0, count);
  }
}

/** The newest log entries and the figures for the page, in memory only. */
export class History {
  private entries: LogEntry[] = [];
  private capacity = 0;
  private lastId = 0;
  private readonly blocks: number[] = new Array(PERIODS).fill(0);
  private period = 0;
  private readonly names = new Tally();
  private readonly devices = new Tally();

  resize(capacity: number): void {
    this.capacity = capacity;
  }

  /** `uptime` is in milliseconds. Unlike the wall clock, it does not jump. */
  add(entry: Omit<LogEntry, "id">, uptime: number): void {
    this.entries.push({ id: ++this.lastId, ...entry });
    if (this.entries.length > 1.25 * this.capacity) this.entries = this.since(0);
    if (entry.verdict !== "blocked") return;
    this.advance(uptime);
    this.blocks[PERIODS - 1]++;
    this.names.add(entry.name);
    this.devices.add(entry.device ?? entry.client);
  }

  /** Those after the entry `id`, the oldest first. */
  since(id: number): LogEntry[] {
    const count = Math.min(this.capacity, this.lastId - id);
    return count > 0 ? this.entries.slice(-count) : [];
  }

  activity(uptime: number): Activity {
    this.advance(uptime);
    return { blocks: [...this.blocks], names: this.names.top(TOP), devices: this.devices.top(TOP) };
  }

  private advance(uptime: number): void {
    for (; this.period < Math.floor(uptime / PERIOD); this.period++) this.blocks.copyWithin(0, 1).fill(0, -1);
  }
}
