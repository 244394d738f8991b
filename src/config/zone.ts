import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { parsePosixZone, parseZoneFile, type TimeZone } from "../policy/timezone.ts";

function readZone(path: string): TimeZone | undefined {
  try {
    const bytes = readFileSync(path);
    return parseZoneFile(bytes) ?? parsePosixZone(bytes.toString("latin1"));
  } catch {
    return undefined; // Each place is optional.
  }
}

/**
 * From TZ, /etc/localtime, or /etc/TZ, where OpenWrt keeps a rule when it has no zoneinfo files. Bun reads the
 * zone once and knows no such rules, so its own idea is only the last resort.
 */
export function loadTimeZone(setting = process.env.TZ?.replace(/^:/, ""), etc = "/etc"): TimeZone {
  const zone = setting
    ? (readZone(resolve("/usr/share/zoneinfo", setting)) ?? parsePosixZone(setting))
    : (readZone(`${etc}/TZ`) ?? readZone(`${etc}/localtime`));
  return zone ?? ((time) => -60_000 * new Date(time).getTimezoneOffset());
}
