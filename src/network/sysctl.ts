import { readFileSync } from "node:fs";

/** Undefined if the kernel has no such setting, as before its module is loaded. */
export function readSysctl(name: string): number | undefined {
  try {
    return Number(readFileSync(`/proc/sys/${name.replaceAll(".", "/")}`, "latin1"));
  } catch {
    return undefined;
  }
}
