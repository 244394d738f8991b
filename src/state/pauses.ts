import { join } from "node:path";
import * as v from "valibot";
import { Store, Timestamp, toTimestamp } from "./store.ts";

/** How far the clock may be set back without ending a pause. */
const CLOCK_SLACK = 60_000;

/** Version 1 has no `list`. */
const PauseSchema = v.object({
  group: v.optional(v.string()),
  list: v.optional(v.string()),
  since: Timestamp,
  until: Timestamp,
});
const Schema = v.object({ pauses: v.optional(v.array(PauseSchema), () => []) });

/** Without a group it is for everyone, and without a list it lifts all. */
export type Pause = v.InferOutput<typeof PauseSchema>;

export interface PauseScope {
  group?: string;
  lists?: readonly string[];
}

export function pausesStore(stateDir: string): Store<{ pauses: Pause[] }> {
  return new Store(join(stateDir, "pauses.json"), Schema, { version: 2 });
}

/** `since` matters on a router that boots with a clock in the past: an exception must not last until the clock is set. */
export function isRunning({ since, until }: { since?: string; until?: string }, time: number): boolean {
  return !(time < Date.parse(since ?? "") - CLOCK_SLACK || time >= Date.parse(until ?? ""));
}

export function startPause(
  stateDir: string,
  { group, lists = [] }: PauseScope,
  duration: number,
  now: number,
): Promise<void> {
  const lifted: (string | undefined)[] = lists.length > 0 ? [...new Set(lists)] : [undefined];
  return pausesStore(stateDir).update((content) => {
    content.pauses = [
      ...content.pauses.filter(
        (pause) => isRunning(pause, now) && !(pause.group === group && lifted.includes(pause.list)),
      ),
      ...lifted.map((list) => ({ group, list, since: toTimestamp(now), until: toTimestamp(now + duration) })),
    ];
  });
}

/** Ends the pauses of that group and those lists, or every pause. Returns those that still run. */
export function endPause(stateDir: string, { group, lists = [] }: PauseScope, now: number): Promise<Pause[]> {
  const isMeant = (pause: Pause): boolean =>
    (group === undefined || pause.group === group) && (lists.length === 0 || lists.includes(pause.list ?? ""));
  return pausesStore(stateDir).update((content) => {
    content.pauses = content.pauses.filter((pause) => isRunning(pause, now) && !isMeant(pause));
    return content.pauses;
  });
}
