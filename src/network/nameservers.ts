import { readFileSync } from "node:fs";
import { type Prefix, parsePrefix } from "../packet/address.ts";

/** The C library's, and the upstream servers of systemd-resolved and of OpenWrt's dnsmasq. */
const FILES = ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf", "/tmp/resolv.conf.d/resolv.conf.auto"];
const MAX_NAMESERVERS = 32;

function readOptional(file: string): string {
  try {
    return readFileSync(file, "latin1");
  } catch {
    return "";
  }
}

export function readSearchDomains(): string[] {
  return [...readOptional(FILES[0]).matchAll(/^(?:search|domain)\s+(.*)/gm)].flatMap(([, line]) =>
    line.trim().split(/\s+/),
  );
}

export function readNameservers(openWrt: boolean): Prefix[] {
  // Elsewhere, anyone can make that file in /tmp.
  const texts = FILES.filter((file) => openWrt || !file.startsWith("/tmp/")).map(readOptional);
  const addresses = new Set([...texts.join("\n").matchAll(/^nameserver\s+([\da-f.:]+)/gim)].map(([, text]) => text));
  return [...addresses].slice(0, MAX_NAMESERVERS).flatMap((text) => parsePrefix(text) ?? []);
}
