import type { Operations } from "../daemon-api.ts";
import type { Status } from "../daemon-status.ts";
import { setOwnNames } from "../state/own-names.ts";
import { endPause, startPause } from "../state/pauses.ts";
import type { Daemon } from "./daemon.ts";

export function createOperations(daemon: Daemon, stateDir: string): Operations {
  const withStatus = (work: Promise<void>): Promise<Status> => work.then(() => daemon.status());
  const thenApply = (change: Promise<unknown>): Promise<void> => change.then(() => daemon.rereadState());
  return {
    status: () => daemon.status(),
    log: ({ since }) => ({ pid: process.pid, entries: daemon.logSince(since) }),
    activity: () => daemon.activity(),
    devices: () => daemon.household().devices,
    household: () => daemon.household(),
    saveLearned: () => daemon.saveLearned(),
    ownNames: () => daemon.ownRules().names,
    check: ({ name, client }) => daemon.explain(name, client),
    reload: () => withStatus(daemon.reload()),
    rereadState: () => withStatus(daemon.rereadState()),
    rereadList: ({ path }) => withStatus(daemon.rereadList(path)),
    exempt: ({ host, duration }) => daemon.exempt(host, duration),
    setName: ({ name, action }) => thenApply(setOwnNames(stateDir, [name], { action }, Date.now())),
    pause: ({ duration, group }) => thenApply(startPause(stateDir, { group }, duration, Date.now())),
    resume: () => thenApply(endPause(stateDir, {}, Date.now())),
  };
}
