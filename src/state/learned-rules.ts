import { join } from "node:path";
import * as v from "valibot";
import { Store } from "./store.ts";

/** For each group. */
export const MAX_LEARNED = 5000;

const Schema = v.object({
  groups: v.optional(v.array(v.object({ name: v.string(), wanted: v.array(v.string()) })), () => []),
});

/** What groups with allow_only have asked for, in the notation of `Decision.wanted`. */
export function learnedStore(stateDir: string): Store<v.InferOutput<typeof Schema>> {
  return new Store(join(stateDir, "learned.json"), Schema, { mode: 0o600 });
}

export function addLearned(stateDir: string, additions: ReadonlyMap<string, ReadonlySet<string>>): Promise<void> {
  return learnedStore(stateDir).update(({ groups }) => {
    for (const [name, wanted] of additions) {
      const group = groups.find((each) => each.name === name) ?? groups[groups.push({ name, wanted: [] }) - 1];
      group.wanted = [...new Set([...group.wanted, ...wanted])].slice(0, MAX_LEARNED);
    }
  });
}

export function forgetLearned(stateDir: string, group?: string): Promise<void> {
  return learnedStore(stateDir).update((content) => {
    content.groups = content.groups.filter(({ name }) => group !== undefined && name !== group);
  });
}
