import type { Paths } from "../config/config.ts";
import { callDaemon, NotRunning } from "../daemon/control.ts";
import type { Status } from "../status.ts";
import { printNote } from "./output.ts";

/** Has the daemon take up a change that is stored. Without a daemon that is no error: the next start takes it up. */
export async function tellDaemon({ runDir }: Paths, method: "reload" | "rereadState"): Promise<Status | undefined> {
  try {
    return await callDaemon(runDir, method);
  } catch (error) {
    if (!(error instanceof NotRunning)) throw error;
    printNote("note", "blockdomains is not running. This takes effect when it starts.");
    return undefined;
  }
}
