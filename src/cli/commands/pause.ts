import { defineCommand } from "citty";
import { loadConfig, type Paths } from "../../config/config.ts";
import { formatDuration } from "../../config/units.ts";
import { callDaemon, findDaemon } from "../../daemon/control-socket.ts";
import { suggest, UserError } from "../../errors.ts";
import { endPause, startPause } from "../../state/pauses.ts";
import { toTimestamp } from "../../state/store.ts";
import { notifyDaemon } from "../notify-daemon.ts";
import { COMMON_FLAGS, pathsOf, readDuration } from "../options.ts";
import { printNote, printResult } from "../output.ts";

const FLAGS = {
  group: { type: "string", valueHint: "GROUP", description: "Only for this group" },
  ...COMMON_FLAGS,
} as const;

async function checkGroup(group: string | undefined, paths: Paths): Promise<void> {
  if (group === undefined) return;
  const known = findDaemon(paths.runDir)
    ? (await callDaemon(paths.runDir, "status")).groups
    : Object.keys(loadConfig(paths).groups);
  if (!known.includes(group)) throw new UserError(`there is no group "${group}". ${suggest(group, known)}`);
}

export const pause = defineCommand({
  meta: { name: "pause", description: "Block nothing for a while" },
  args: { duration: { type: "positional", required: true, description: "Such as 15m or 1h30m" }, ...FLAGS },
  async run({ args: { group, ...args } }) {
    const [paths, duration, now] = [pathsOf(args), readDuration(args.duration), Date.now()];
    await checkGroup(group, paths);
    await startPause(paths.stateDir, group, duration, now);
    printResult(
      args.json,
      { group, until: toTimestamp(now + duration) },
      `paused for ${group ?? "everyone"}, for ${formatDuration(duration)}`,
    );
    await notifyDaemon(paths, "rereadState");
  },
});

export const resume = defineCommand({
  meta: { name: "resume", description: "End the pauses now" },
  args: FLAGS,
  async run({ args: { group, ...args } }) {
    const paths = pathsOf(args);
    await checkGroup(group, paths);
    const pauses = await endPause(paths.stateDir, group, Date.now());
    printResult(args.json, { pauses }, `resumed for ${group ?? "everyone"}`);
    if (pauses.some((other) => other.group === undefined))
      printNote("warning", 'the pause for everyone still runs. "resume" without --group ends it.');
    await notifyDaemon(paths, "rereadState");
  },
});
