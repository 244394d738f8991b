// The daemon as a process: its signals, timers, sockets and service manager.

import { sendUnixDatagram } from "../../ffi/process.ts";
import { formatCount } from "../config/units.ts";
import { describeError } from "../errors.ts";
import { SUMMARY_INTERVAL } from "../events/summary.ts";
import { log, logOutput, logRarely } from "../events/system-log.ts";
import { Counter } from "../flow/counters.ts";
import { findGroups, listDevices } from "../network/clients.ts";
import { findProtection, protectedFrom } from "../network/protection.ts";
import { explain } from "../rules/explain.ts";
import { setOwnNames } from "../state/names.ts";
import { endPause, startPause } from "../state/pauses.ts";
import { TOTALS } from "../status.ts";
import { WebServer } from "../web/server.ts";
import { serveControl } from "./control-socket.ts";
import { Daemon } from "./daemon.ts";
import type { DaemonOptions } from "./settings.ts";
import { reportStatus } from "./status-report.ts";

const MEMORY_SLACK = 1024 * 1024;

/** The counters that mean that something went by unjudged, with their names among the totals. */
const WATCHED = [
  [Counter.overruns, "overruns"],
  [Counter.overflowed, "overflows"],
  [Counter.oversize, "oversize"],
  [Counter.forgotten, "forgotten"],
  [Counter.patternLimit, "patternLimit"],
  [Counter.eventsLost, "eventsLost"],
] as const;

/** sd_notify(3). */
function notifySystemd(message: string): void {
  if (process.env.NOTIFY_SOCKET) sendUnixDatagram(process.env.NOTIFY_SOCKET, message);
}

function logFault(error: unknown): void {
  logRarely("error", "fault", `unexpected: ${error instanceof Error ? error.stack : error}`, describeError(error));
}

function openControl(daemon: Daemon): (() => void) | undefined {
  const { runDir } = daemon.options.paths;
  const withStatus = (work: Promise<void>) => work.then(() => reportStatus(daemon));
  try {
    return serveControl(runDir, {
      status: () => reportStatus(daemon),
      log: ({ since }) => {
        daemon.readEvents();
        return { pid: process.pid, entries: daemon.recorder.history.since(since) };
      },
      devices: () => listDevices(daemon.inForce.rules.groups, daemon.network),
      reload: () => withStatus(daemon.reload()),
      rereadState: () => withStatus(daemon.rereadState()),
      rereadList: ({ path }) => withStatus(daemon.rereadList(path)),
      exempt: ({ host, duration }) => daemon.exempt(host, duration),
    });
  } catch (error) {
    log.warn(
      `commands such as status and block will not reach this daemon, which has no socket in ${runDir}: ${describeError(error)}`,
    );
    return undefined;
  }
}

function createWebServer(daemon: Daemon): WebServer {
  const { stateDir } = daemon.options.paths;
  const { history } = daemon.recorder;
  const thenApply = (change: Promise<unknown>): Promise<void> => change.then(() => daemon.rereadState());
  return new WebServer(stateDir, {
    status: () => reportStatus(daemon),
    log: (since) => history.since(since),
    activity: () => history.activity(performance.now()),
    ownNames: () => daemon.inForce.ownNames,
    check: (name, client) => {
      const { inForce, policy, network } = daemon;
      const groups = client ? findGroups(client, inForce.rules.groups, network) : 0;
      return explain(
        inForce,
        policy,
        name,
        groups,
        protectedFrom(findProtection(network.topology, inForce.config.bans.never)),
        Date.now(),
      );
    },
    setName: (name, action) => thenApply(setOwnNames(stateDir, [name], action)),
    pause: (duration, group) => thenApply(startPause(stateDir, group, duration, Date.now())),
    resume: () => thenApply(endPause(stateDir, undefined, Date.now())),
  });
}

/** Returns a check that warns when one of the watched counters has grown since its last warning. */
function watchCounters({ pool }: Daemon): () => void {
  const warned = WATCHED.map(() => 0);
  return () => {
    for (const [index, [counter, name]] of WATCHED.entries()) {
      const total = pool.total(counter);
      if (total > warned[index] && logRarely("warn", name, `${name}: ${total} ${TOTALS[name].help}`))
        warned[index] = total;
    }
  };
}

/** Left to itself, the collector lets 10 MB and more of garbage pile up, which a router cannot spare. */
function watchMemory(): () => void {
  let collected = 0;
  return () => {
    const resident = process.memoryUsage.rss();
    collected = Math.min(collected, resident);
    if (resident < collected + MEMORY_SLACK) return;
    Bun.gc(true);
    collected = process.memoryUsage.rss();
  };
}

function describeReady({ options, filter, supervisor, inForce }: Daemon): string {
  const source = options.observe ? `observing log group ${filter.queue}` : `filtering on queue ${filter.queue}`;
  const firewall = supervisor ? `with ${supervisor.backend.name} rules` : "fed by your own rules";
  return `ready: ${source} ${firewall}; ${formatCount(inForce.ruleCount, "rule")} from ${formatCount(inForce.lists.length, "list")}`;
}

/** Runs until SIGTERM or SIGINT, or until it can no longer filter. Signals that come while it starts wait their turn. */
export async function runService(options: DaemonOptions): Promise<void> {
  const ended = Promise.withResolvers<void>();
  const started = Promise.withResolvers<Daemon>();
  let reloadWaits = false;
  for (const signal of ["SIGTERM", "SIGINT", "SIGQUIT"] as const) process.on(signal, () => ended.resolve());
  process.on("SIGHUP", async () => {
    if (reloadWaits) return; // The one that waits will read the same files.
    reloadWaits = true;
    const daemon = await started.promise;
    await daemon.idle();
    reloadWaits = false;
    await daemon.reload().catch(() => {}); // It has logged why.
  });

  const daemon = await Daemon.start(options);
  process.on("uncaughtException", logFault);
  process.on("unhandledRejection", logFault);
  const closeControl = options.legacy ? undefined : openControl(daemon);
  const web = createWebServer(daemon);
  const checkCounters = watchCounters(daemon);
  const checkMemory = watchMemory();
  const checkWeb = (): void => {
    const problem = web.configure(daemon.inForce.config.web);
    if (problem) logRarely("error", "web", problem, problem);
  };
  const everySecond = (): void => {
    try {
      daemon.pool.check();
    } catch (error) {
      ended.reject(error);
    }
    if (daemon.pool.isWorking && process.env.WATCHDOG_USEC) notifySystemd("WATCHDOG=1");
    checkCounters();
    checkWeb();
    daemon.cutter?.check();
    daemon.updater.check();
  };
  const follow = (): void => {
    daemon.supervisor?.check();
    checkMemory();
    void daemon.follow();
  };
  const timers = [
    setInterval(() => daemon.readEvents(), 100),
    setInterval(follow, 200),
    setInterval(everySecond, 1000),
    setInterval(() => daemon.recorder.summary.flush(), SUMMARY_INTERVAL),
  ];

  checkWeb();
  for (const warning of daemon.warnings) log.warn(warning);
  log.info(describeReady(daemon));
  if (logOutput.toSyslog) logOutput.toStderr = false;
  notifySystemd("READY=1");
  started.resolve(daemon);
  daemon.updater.check();
  try {
    await ended.promise;
  } finally {
    notifySystemd("STOPPING=1");
    for (const timer of timers) clearInterval(timer);
    web.stop();
    await daemon.stop().finally(closeControl);
    log.info("stopped");
  }
}
