import type { Activity, LogEntry, Status } from "./daemon-status.ts";
import type { Household } from "./household/household.ts";
import type { Device } from "./network/device-register.ts";
import type { Explanation } from "./rules/explain.ts";
import type { OwnAction, OwnNames } from "./state/own-names.ts";

/** All that can be asked of a running daemon, through the control socket or the page. Each takes one JSON object. */
export interface Operations {
  status(): Status;
  log(request: { since: number }): { pid: number; entries: LogEntry[] };
  activity(): Activity;
  devices(): Device[];
  household(): Household;
  /** Writes what the groups with allow_only have asked for. */
  saveLearned(): Promise<void>;
  ownNames(): OwnNames["names"];
  check(request: { name: string; client?: string }): Explanation;
  reload(): Promise<Status>;
  /** After a command has changed the stored state. */
  rereadState(): Promise<Status>;
  /** After a download. `path` is the stored copy's. */
  rereadList(request: { path: string }): Promise<Status>;
  /** Lets this machine reach a host that it fetches a list from. A `duration` of 0 ends that. */
  exempt(request: { host: string; duration: number }): Promise<void>;
  setName(request: { name: string; action: OwnAction }): Promise<void>;
  pause(request: { duration: number; group?: string }): Promise<void>;
  resume(): Promise<void>;
}
