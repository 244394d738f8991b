import { readFileSync } from "node:fs";
import { TCP, UDP } from "../packet/packet.ts";

const TABLES = { tcp: TCP, tcp6: TCP, udp: UDP, udp6: UDP };

/** By `protocol port`, the user of each socket of this machine that a process still holds. Conntrack knows no users. */
export function readSocketOwners(): Map<string, number> {
  const owners = new Map<string, number>();
  for (const [table, protocol] of Object.entries(TABLES)) {
    let text = "";
    try {
      text = readFileSync(`/proc/self/net/${table}`, "latin1");
    } catch {
      // A kernel without IPv6.
    }
    for (const line of text.split("\n").slice(1, -1)) {
      const [, local, , , , , , uid, , inode] = line.trim().split(/\s+/);
      if (inode !== "0") owners.set(`${protocol} ${Number.parseInt(local.split(":")[1], 16)}`, Number(uid));
    }
  }
  return owners;
}
