import { formatDuration } from "../config/units.ts";
import { describeError } from "../errors.ts";
import { log } from "../events/system-log.ts";
import type { LoadedList } from "../lists/load.ts";
import { isSubscribed, nextAttemptIn, readRecord, type Subscribed, updateSubscription } from "../lists/subscription.ts";
import { whileExempt } from "./exemptions.ts";

export interface ListUpdaterHooks {
  exempt(host: string, duration: number): Promise<void>;
  onChecked(source: Subscribed): Promise<void>;
}

/** Fetches each subscription when it is due, one at a time. It counts on the monotonic clock, which does not jump. */
export class ListUpdater {
  private schedule = new Map<string, { source: Subscribed; due: number; failures: number }>();
  private readonly hooks: ListUpdaterHooks;
  private readonly stopping = new AbortController();
  private running: Promise<void> | undefined;

  constructor(hooks: ListUpdaterHooks) {
    this.hooks = hooks;
  }

  setLists(lists: readonly LoadedList[]): void {
    const earlier = this.schedule;
    this.schedule = new Map();
    for (const { source, modified } of lists) {
      if (!isSubscribed(source)) continue;
      const known = earlier.get(source.path);
      // A check that lies in the future, or none, says nothing about the copy's age.
      const age = Date.now() - Date.parse(readRecord(source).checked ?? "");
      const wait = modified !== undefined && age >= 0 ? nextAttemptIn(source.subscription, 0, Math.random()) - age : 0;
      const keep =
        known?.source.subscription.refresh === source.subscription.refresh &&
        (modified !== undefined || known.failures > 0);
      this.schedule.set(
        source.path,
        keep ? Object.assign(known, { source }) : { source, due: performance.now() + wait, failures: 0 },
      );
    }
  }

  check(): void {
    if (this.running || this.stopping.signal.aborted) return;
    const [entry] = [...this.schedule.values()].sort((a, b) => a.due - b.due);
    if (!entry || entry.due > performance.now()) return;
    this.running = this.refresh(entry).finally(() => {
      this.running = undefined;
    });
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await Promise.race([this.running, Bun.sleep(this.running ? 500 : 0)]);
  }

  private async refresh(entry: { source: Subscribed; due: number; failures: number }): Promise<void> {
    const { source } = entry;
    const { signal } = this.stopping;
    let failure: string | undefined;
    try {
      await whileExempt(this.hooks.exempt, source.subscription.timeout, (beforeHost) =>
        updateSubscription(source, { beforeHost, signal }),
      );
      await this.hooks.onChecked(source);
    } catch (error) {
      failure = describeError(error);
    }
    entry.failures = failure === undefined ? 0 : entry.failures + 1;
    const wait = nextAttemptIn(source.subscription, entry.failures, Math.random());
    entry.due = performance.now() + wait;
    if (failure !== undefined && !signal.aborted)
      log.warn(`list ${source.name} was not updated: ${failure}. Trying again in ${formatDuration(wait)}.`);
  }
}
