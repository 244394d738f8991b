// Between the main thread and a packet worker. The worker answers each request with one reply.
import type { Marks } from "../firewall/marks.ts";
import type { InspectorOptions } from "../flow/outcome.ts";
import type { Conditions, Rules } from "../policy/policy.ts";
import type { Watchdog } from "./watchdog.ts";

/** The same for every worker, and for the daemon's lifetime. */
export interface PoolSetup {
  observe: boolean;
  failClosed: boolean;
  marks: Marks | undefined;
  watchdog: Watchdog | undefined;
}

export interface WorkerSetup extends PoolSetup {
  number: number;
  counters: Float64Array;
  ring: SharedArrayBuffer;
  /** How many requests have been posted. The worker leaves its loop when that is more than it has had. */
  posted: Int32Array;
  wakeFd: number;
  macs: SharedArrayBuffer;
}

export interface WorkerState {
  rules: Rules;
  conditions: Conditions;
  inspection: InspectorOptions;
}

export type WorkerRequest =
  | ({ type: "start"; setup: WorkerSetup } & WorkerState)
  | ({ type: "update" } & Partial<WorkerState>)
  | { type: "cut"; keys: Int32Array[] }
  | { type: "stop" };

/** Two are no answers: "loaded" says that the worker listens, and "error" tells of a packet on which it threw. */
export type WorkerReply =
  | { type: "loaded" }
  | { type: "done"; fd: number }
  | { type: "failed"; message: string }
  | { type: "error"; message: string };
