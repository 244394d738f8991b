import { existsSync } from "node:fs";
import { describeError } from "../errors.ts";
import { runTool } from "../firewall/tool.ts";
import type { InitSystem } from "./layout.ts";

const SCRIPT = "/etc/init.d/blockdomains";
const FW4_STATE = "/var/run/fw4.state";

export const NEXT_STEPS: Record<InitSystem, string> = {
  systemd: "systemctl restart blockdomains",
  openwrt: "service blockdomains restart",
  sysv: `${SCRIPT} restart`,
};

/** Returns what went wrong. The files are in order either way. */
function attempt(name: string, ...args: string[]): Promise<string[]> {
  return runTool(name, args).then(
    () => [],
    (error) => [describeError(error)],
  );
}

export async function afterChange(init: InitSystem): Promise<string[]> {
  if (init === "systemd") return attempt("systemctl", "daemon-reload");
  return init === "openwrt" && existsSync(FW4_STATE) ? attempt("fw4", "reload") : [];
}

export function stopService(init: InitSystem): Promise<string[]> {
  return init === "systemd" ? attempt("systemctl", "stop", "blockdomains") : attempt(SCRIPT, "stop");
}
