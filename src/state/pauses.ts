import { join } from "node:path";
import * as v from "valibot";
import { Store, Timestamp, toTimestamp } from "./store.ts";

/** How far the clock may be set back without ending a pause. */
const CLOCK_SLACK = 60_000;

const PauseSchema = v.object({ group: v.optional(v.string()), since: Timestamp, until: Timestamp });
const Schema = v.object({ pauses: v.optional(v.array(PauseSchema), () => []) });

/** Without a group it is for everyone. */
export type Pause = v.InferOutput<typeof PauseSchema>;

export function pausesStore(stateDir: string): Store<{ pauses: Pause[] }> {
  return new Store(join(stateDir, "pauses.json"), Schema);
}

/** `since` matters on a router that boots with a clock in the past: its pause must not last until the clock is set. */
export function isRunning({ since, until }: Pause, time: number): boolean {
  return time >= Date.parse(since) - CLOCK_SLACK && time < Date.parse(until);
}

export function startPause(stateDir: string, group: string | undefined, duration: number, now: number): Promise<void> {
  return pausesStore(stateDir).update((content) => {
    content.pauses = content.pauses.filter((pause) => pause.group !== group && isRunning(pause, now));
    content.pauses.push({ group, since: toTimestamp(now), until: toTimestamp(now + duration) });
  });
}

/** Ends one group's pause, or every pause. Returns those that still run. */
export function endPause(stateDir: string, group: string | undefined, now: number): Promise<Pause[]> {
  return pausesStore(stateDir).update((content) => {
    content.pauses = content.pauses.filter(
      (pause) => group !== undefined && pause.group !== group && isRunning(pause, now),
    );
    return content.pauses;
  });
}
