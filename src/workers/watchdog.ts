import { createSignalTimer, setSignalTimer } from "../../ffi/process.ts";

const SIGKILL = 9;
const SIGCONT = 18;
const RESUME_AFTER = 2;
const KILL_AFTER = 8;

/**
 * A queue that is bound but not read holds up every new connection, and only the kernel can help a process that is
 * stopped or hung. These timers resume it and, failing that, kill it, which unbinds the queue and lets traffic by.
 */
export interface Watchdog {
  resume: bigint;
  kill: bigint;
}

export function createWatchdog(): Watchdog {
  return { resume: createSignalTimer(SIGCONT), kill: createSignalTimer(SIGKILL) };
}

/** The packet loop calls this about twice a second. */
export function feedWatchdog({ resume, kill }: Watchdog): void {
  setSignalTimer(resume, RESUME_AFTER);
  setSignalTimer(kill, KILL_AFTER);
}
