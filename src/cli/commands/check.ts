import { type ArgsDef, defineCommand } from "citty";
import type { Paths } from "../../config/config.ts";
import { loadTimeZone } from "../../config/zone.ts";
import { callDaemon } from "../../daemon/control-socket.ts";
import { describeStale } from "../../daemon/stale-files.ts";
import { UserError } from "../../errors.ts";
import { findGroups } from "../../network/clients.ts";
import { Network } from "../../network/network.ts";
import { findProtection, protectedFrom } from "../../network/protection.ts";
import { Policy } from "../../policy/policy.ts";
import { fromLocalTime } from "../../policy/timezone.ts";
import { type Explanation, explain, type IsProtected } from "../../rules/explain.ts";
import { RulesInForce } from "../../rules/in-force.ts";
import { readLineBatches } from "../input.ts";
import { COMMON_FLAGS, LIST_FLAG, pathsOf, readRepeated } from "../options.ts";
import { flush, print, printJson, printNote } from "../output.ts";

const ARGS = {
  name: { type: "positional", valueHint: "...", description: "Names, URLs or addresses; - reads them from stdin" },
  ...LIST_FLAG,
  client: { type: "string", valueHint: "ADDRESS|MAC", description: "Decide as for this device" },
  at: { type: "string", valueHint: "ISO-TIME", description: "Decide as at this time; local, unless it has an offset" },
  ...COMMON_FLAGS,
} as const satisfies ArgsDef;

function readTime(text: string): number {
  const [, date, clock = "00:00", offset] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:?\d\d)?)?$/i.exec(text) ?? [];
  const time = Date.parse(`${date}T${clock}${offset?.toUpperCase() ?? "Z"}`);
  // Date.parse rolls 30 February over into March.
  if (Number.isNaN(time) || !new Date(date).toISOString().startsWith(date)) {
    throw new UserError(`--at is "${text}", but must be a time such as 2026-03-01T21:30 or 2026-03-01T21:30+01:00.`);
  }
  return offset ? time : fromLocalTime(time, loadTimeZone());
}

function describe({ name, verdict, rule, list, line, file }: Explanation): string {
  if (rule === undefined) return `${name}: ${verdict}`;
  return `${name}: ${verdict} by ${rule} ${file ? `in list ${list} (${file}:${line})` : 'by hand; "forget" undoes it'}`;
}

/** We answer from the disk. Only root can ask the daemon, and one of an earlier release does not know. */
async function warnOfStaleDaemon(paths: Paths): Promise<void> {
  const status = await callDaemon(paths.runDir, "status").catch(() => undefined);
  if (status?.config !== paths.config) return;
  for (const path of status.staleFiles ?? []) printNote("warning", describeStale(path));
}

export const check = defineCommand({
  meta: { name: "check", description: "Say whether names are blocked, and by which rule; exits 1 if any is" },
  args: ARGS,
  async run({ args, rawArgs }) {
    const time = args.at === undefined ? Date.now() : readTime(args.at);
    const inForce = await RulesInForce.load({ paths: pathsOf(args), files: readRepeated(rawArgs, ARGS, "list") });
    for (const warning of inForce.warnings) printNote("warning", warning);
    if (inForce.options.files.length === 0) await warnOfStaleDaemon(pathsOf(args));
    const policy = new Policy(inForce.rules, inForce.conditionsAt(time));
    // Asked of the kernel only when it matters, so that names can be checked wherever the program starts.
    let network: Network | undefined;
    const lookAround = (): Network => (network ??= new Network());
    const groups = args.client === undefined ? 0 : findGroups(args.client, inForce.rules.groups, lookAround());
    const isProtected: IsProtected = (from, address) =>
      protectedFrom(findProtection(lookAround().topology, inForce.config.bans.never))(from, address);

    let status = 0;
    const answer = (typed: string): void => {
      try {
        const result = explain(typed, { inForce, policy, groups, isProtected, time });
        status = Math.max(status, Number(result.verdict === "blocked"));
        if (args.json) return printJson(result);
        print(describe(result));
        for (const note of [
          ...(result.groups?.map((group) => `the client is in group ${group}`) ?? []),
          ...(result.notes ?? []),
        ])
          print(`  ${note}`);
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
        printNote("error", error.message);
        status = 2;
      }
    };
    for (const word of args._) {
      if (word !== "-") answer(word);
      else {
        for await (const lines of readLineBatches()) {
          for (const line of lines) if (!/^\s*(#|$)/.test(line)) answer(line);
          flush();
        }
      }
    }
    return status;
  },
});
