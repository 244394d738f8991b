import * as v from "valibot";
import { DURATION_HINT, parseDuration } from "../config/units.ts";
import { UserError } from "../errors.ts";
import type { Explanation } from "../rules/explain.ts";
import type { OwnAction, OwnNames } from "../state/names.ts";
import type { Activity, LogEntry, Status } from "../status.ts";

const MAX_ENTRIES = 200;
const MAX_OWN_NAMES = 200;

/** What the page may see of the daemon, and do to it. */
export interface Backstage {
  status(): Status;
  log(since: number): LogEntry[];
  activity(): Activity;
  ownNames(): OwnNames["names"];
  check(name: string, client: string | undefined): Explanation;
  setName(name: string, action: OwnAction): Promise<void>;
  pause(duration: number, group: string | undefined): Promise<void>;
  resume(): Promise<void>;
}

function read<Entries extends v.ObjectEntries>(
  body: unknown,
  entries: Entries,
): v.InferOutput<v.ObjectSchema<Entries, undefined>> {
  const result = v.safeParse(v.object(entries), body);
  if (!result.success)
    throw new UserError(`the request's ${v.getDotPath(result.issues[0]) ?? "body"} is missing or wrong.`);
  return result.output;
}

/** The routes under /api/ that need a session. Each takes a JSON body by POST. */
export function createRoutes(backstage: Backstage): Map<string, (body: unknown) => unknown> {
  const routes = {
    overview(body: unknown) {
      const { since, pid } = read(body, { since: v.optional(v.number(), 0), pid: v.optional(v.number()) });
      const status = backstage.status();
      const entries = backstage.log(pid === status.pid ? since : 0).slice(-MAX_ENTRIES);
      return { status, entries, activity: backstage.activity(), ownNames: backstage.ownNames().slice(-MAX_OWN_NAMES) };
    },
    check(body: unknown) {
      const { name, client } = read(body, { name: v.string(), client: v.optional(v.string()) });
      return backstage.check(name, client);
    },
    name(body: unknown) {
      const { name, action } = read(body, { name: v.string(), action: v.picklist(["block", "allow", "forget"]) });
      return backstage.setName(name, action);
    },
    pause(body: unknown) {
      const { duration, group } = read(body, {
        duration: v.string(),
        group: v.optional(v.picklist(backstage.status().groups)),
      });
      const length = parseDuration(duration);
      if (length === undefined) throw new UserError(`a pause needs ${DURATION_HINT}.`);
      return backstage.pause(length, group);
    },
    resume: () => backstage.resume(),
  };
  return new Map(Object.entries(routes).map(([name, route]) => [`/api/${name}`, route]));
}
