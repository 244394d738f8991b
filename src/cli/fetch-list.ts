import { isatty } from "node:tty";
import { formatSize } from "../config/units.ts";
import { callDaemon, findDaemon } from "../daemon/control-socket.ts";
import { whileExempt } from "../daemon/exemptions.ts";
import { type Subscribed, updateSubscription } from "../lists/subscription.ts";
import { writeAll } from "./output.ts";

const PROGRESS_INTERVAL = 100;
const CLEAR_LINE = "\r\x1b[K";

/** Shows its progress on a terminal. Returns whether the stored copy has changed. */
export async function fetchList(source: Subscribed, runDir: string, force = false): Promise<boolean> {
  let shown = Number.NEGATIVE_INFINITY;
  const onProgress = (received: number, total: number | undefined): void => {
    if (!isatty(2) || performance.now() - shown < PROGRESS_INTERVAL) return;
    shown = performance.now();
    writeAll(2, `${CLEAR_LINE}${source.name}: ${formatSize(received)}${total ? ` of ${formatSize(total)}` : ""}`);
  };
  const exempt = async (host: string, duration: number): Promise<void> => {
    if (findDaemon(runDir)) await callDaemon(runDir, "exempt", { host, duration });
  };
  try {
    return await whileExempt(exempt, source.subscription.timeout, (beforeHost) =>
      updateSubscription(source, { beforeHost, onProgress }, force),
    );
  } finally {
    if (shown >= 0) writeAll(2, CLEAR_LINE);
  }
}
