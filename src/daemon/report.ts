import { readQueueCounters } from "../../ffi/index.ts";
import { version } from "../../package.json";
import { Counter, verdictCounter } from "../flow/counters.ts";
import { reportList } from "../lists/report.ts";
import { PROTOCOLS } from "../protocol/reading.ts";
import { isRunning } from "../state/pauses.ts";
import type { Status, Totals } from "../status.ts";
import type { Daemon } from "./daemon.ts";
import { logOutput } from "./log.ts";

function readTotals({ pool, filter, keeper, enforcer, reloadFailures }: Daemon): Totals {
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
    connectionsCut: enforcer?.connectionsCut ?? 0,
    eventsLost: pool.total(Counter.eventsLost),
    logLinesLost: logOutput.lost,
    ruleRestorations: keeper?.restorations ?? 0,
    workerRestarts: pool.restarts,
    reloadFailures,
  };
}

export function reportStatus(daemon: Daemon): Status {
  const { pool, filter, keeper, book, options } = daemon;
  const now = Date.now();
  const present = (texts: (string | false | undefined)[]): string[] => texts.filter((text) => typeof text === "string");
  const problems = present([!pool.isWorking && "a packet worker is not running", keeper?.problem]);
  const state =
    problems.length > 0
      ? "failing"
      : options.observe
        ? "observing"
        : daemon.policy.moment.paused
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
    warnings: present([daemon.reloadError, keeper?.addressProblem, ...(keeper?.warnings ?? []), ...daemon.warnings]),
    uptime: Math.round(performance.now() / 1000),
    backend: keeper?.backend.name ?? "none",
    queue: filter.queue,
    workers: filter.workers,
    action: keeper ? filter.action : "drop",
    failClosed: filter.fail_closed,
    rules: book.ruleCount,
    lists: book.lists.map((list) => reportList(list, now)),
    listFiles: book.lists.map(({ source }) => source.path),
    readsBlocked: options.files.length === 0,
    config: options.paths.config,
    stateDir: options.paths.stateDir,
    verdicts: Object.fromEntries(verdicts),
    groups: Object.keys(book.config.groups),
    pauses: book.pauses.filter((pause) => isRunning(pause, now)),
    bans: daemon.banned.length,
    memory: process.memoryUsage.rss(),
    ...readTotals(daemon),
  };
}
