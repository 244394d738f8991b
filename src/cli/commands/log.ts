import { defineCommand } from "citty";
import { loadTimeZone } from "../../config/zone.ts";
import { callDaemon, NotRunning } from "../../daemon/control-socket.ts";
import type { LogEntry } from "../../daemon-status.ts";
import { describeEntry } from "../../events/summary.ts";
import { formatMac, parseAddress, parseMac, parsePrefix, prefixContains } from "../../packet/address.ts";
import { parseTypedName } from "../../policy/domain.ts";
import { COMMON_FLAGS, pathsOf } from "../options.ts";
import { flush, printNote, printResult } from "../output.ts";

const POLL_INTERVAL = 200;

function isFrom({ client, mac, device }: LogEntry, wanted: string): boolean {
  const [wantedMac, prefix] = [parseMac(wanted), parsePrefix(wanted)];
  if (wantedMac) return mac === formatMac(wantedMac);
  return prefix
    ? prefixContains(prefix, parseAddress(client) as Uint8Array)
    : device?.toLowerCase() === wanted.toLowerCase();
}

function isFor({ name }: LogEntry, typed: string): boolean {
  const wanted = parseTypedName(typed) ?? typed;
  return wanted.includes(".") ? name === wanted || name.endsWith(`.${wanted}`) : name.includes(wanted);
}

export const log = defineCommand({
  meta: { name: "log", description: "Show the latest blocks" },
  args: {
    follow: { type: "boolean", alias: "f", description: "Keep showing them as they happen" },
    client: {
      type: "string",
      valueHint: "CLIENT",
      description: "Only this address, prefix, MAC address or device name",
    },
    name: {
      type: "string",
      valueHint: "NAME",
      description: "Only this domain and what is below it, or names with this word",
    },
    verdict: {
      type: "enum",
      options: ["blocked", "allowed"],
      description: "Allowed names are there only with allowed = true under [log]",
    },
    ...COMMON_FLAGS,
  },
  async run({ args }) {
    const { runDir } = pathsOf(args);
    const zone = loadTimeZone();
    const show = (entry: LogEntry): void => {
      if ((args.client && !isFrom(entry, args.client)) || (args.name && !isFor(entry, args.name))) return;
      if (args.verdict && entry.verdict !== args.verdict) return;
      const time = Date.parse(entry.time);
      printResult(
        args.json,
        entry,
        `${new Date(time + zone(time)).toISOString().slice(0, 19).replace("T", " ")}  ${describeEntry(entry)}`,
      );
    };

    let { pid, entries } = await callDaemon(runDir, "log", { since: 0 });
    for (let since = 0; ; ) {
      if (since > 0 && entries[0]?.id > since + 1)
        printNote("warning", `${entries[0].id - since - 1} entries went by too fast to be shown.`);
      entries.forEach(show);
      flush();
      if (!args.follow) return;
      since = entries.at(-1)?.id ?? since;
      await Bun.sleep(POLL_INTERVAL);
      const answer = await callDaemon(runDir, "log", { since }).catch((error) =>
        error instanceof NotRunning ? undefined : Promise.reject(error),
      );
      entries = answer?.pid === pid ? answer.entries : [];
      if (answer && answer.pid !== pid) [pid, since] = [answer.pid, 0]; // It was restarted, and counts anew.
    }
  },
});
