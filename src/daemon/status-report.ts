import { readQueueCounters } from "../../ffi/index.ts";
import { version } from "../../package.json";
import { logOutput } from "../events/system-log.ts";
import { Counter, verdictCounter } from "../flow/counters.ts";
import { reportList } from "../lists/report.ts";
import { PROTOCOLS } from "../protocol/reading.ts";
import { isRunning } from "../state/pauses.ts";
import type { Status, Totals } from "../status.ts";
import type { Daemon } from "./daemon.ts";

function readTotals({ pool, filter, supervisor, cutter, reloadFailures }: Daemon): Totals {
  const ours = readQueueCounters().filter(
    ({ queue }) => queue >= filter.queue && queue < filter.queue + filter.workers,
  );
  return {
    packets: pool.total(Counter.packets),
    overflows: pool.total(Counter.overflowed),
    overruns: pool.total(Counter.overruns),
    queueDrops: ours.reduce((sum, { queueDropped, userDropped }) => sum + queueDropped + userDropped, 0),
    errors: pool.total(Counter.errors),
    oversize: pool.total(Counter.oversize),
    forgotten: pool.total(Counter.forgotten),
    fragments: pool.total(Counter.fragments),
    patternLimit: pool.total(Counter.patternLimit),
    echStripped: pool.total(Counter.echStripped),
    connectionsCut: cutter?.connectionsCut ?? 0,
    eventsLost: pool.total(Counter.eventsLost),
    logLinesLost: logOutput.lost,
    ruleRestorations: supervisor?.restorations ?? 0,
    workerRestarts: pool.restarts,
    reloadFailures,
  };
}

export function reportStatus(daemon: Daemon): Status {
  const { pool, filter, supervisor, inForce, options } = daemon;
  const now = Date.now();
  const present = (texts: (string | false | undefined)[]): string[] => texts.filter((text) => typeof text === "string");
  const problems = present([!pool.isWorking && "a packet worker is not running", supervisor?.problem]);
  const state =
    problems.length > 0
      ? "failing"
      : options.observe
        ? "observing"
        : daemon.policy.conditions.paused
          ? "paused"
          : "filtering";
  const verdicts = PROTOCOLS.map((protocol, index) => {
    return [
      protocol,
      { allowed: pool.total(verdictCounter(index, false)), blocked: pool.total(verdictCounter(index, true)) },
    ];
  });
  return {
    version,
    pid: process.pid,
    state,
    filtering: state === "filtering",
    problems,
    warnings: present([
      daemon.reloadError,
      supervisor?.addressProblem,
      ...(supervisor?.warnings ?? []),
      ...daemon.warnings,
    ]),
    uptime: Math.round(performance.now() / 1000),
    backend: supervisor?.backend.name ?? "none",
    queue: filter.queue,
    workers: filter.workers,
    action: supervisor ? filter.action : "drop",
    failClosed: filter.fail_closed,
    rules: inForce.ruleCount,
    lists: inForce.lists.map((list) => reportList(list, now)),
    listFiles: inForce.lists.map(({ source }) => source.path),
    readsBlocked: options.files.length === 0,
    config: options.paths.config,
    stateDir: options.paths.stateDir,
    verdicts: Object.fromEntries(verdicts),
    groups: Object.keys(inForce.config.groups),
    pauses: inForce.pauses.filter((pause) => isRunning(pause, now)),
    bans: daemon.banned.length,
    memory: process.memoryUsage.rss(),
    ...readTotals(daemon),
  };
}
