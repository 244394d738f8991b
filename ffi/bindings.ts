import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { EPERM } from "./libc.ts";
import { NETLINK_NETFILTER } from "./netlink.ts";
import { hasNetAdmin, refusal, SystemError } from "./system-error.ts";

/** One line of /proc/net/netfilter/nfnetlink_queue. The kernel counts no packet that it fails open. */
export interface QueueCounters {
  queue: number;
  portId: number;
  waiting: number;
  copyMode: number;
  copyRange: number;
  /** Dropped because the queue was at its length. */
  queueDropped: number;
  /** Dropped because the socket's buffer was full. */
  userDropped: number;
  /** The newest packet's id, which is also the number of packets queued so far. */
  lastId: number;
}

function readRows(file: string): number[][] {
  try {
    const lines = readFileSync(`/proc/thread-self/net/${file}`, "latin1").split("\n").filter(Boolean);
    return lines.map((line) => line.trim().split(/\s+/).map(Number));
  } catch {
    return []; // The module is not loaded, or we are not root.
  }
}

/** The bound queues of this network namespace. */
export function readQueueCounters(): QueueCounters[] {
  return readRows("netfilter/nfnetlink_queue").map(
    ([queue, portId, waiting, copyMode, copyRange, queueDropped, userDropped, lastId]) => {
      return { queue, portId, waiting, copyMode, copyRange, queueDropped, userDropped, lastId };
    },
  );
}

function holdsSocket(pid: string, inode: number): boolean {
  try {
    return readdirSync(`/proc/${pid}/fd`).some((fd) => {
      try {
        return readlinkSync(`/proc/${pid}/fd/${fd}`) === `socket:[${inode}]`;
      } catch {
        return false; // Closed since the listing.
      }
    });
  } catch {
    return false; // Gone, or not ours to look at.
  }
}

/** Who has bound a queue or a log group, in words; undefined when it is free. */
export function findBinder(kind: "queue" | "log", number: number): string | undefined {
  const portId = readRows(`netfilter/nfnetlink_${kind}`).find((row) => row[0] === number)?.[1];
  if (portId === undefined) return undefined;
  const inode = readRows("netlink").find((row) => row[1] === NETLINK_NETFILTER && row[2] === portId)?.[9];
  const pid = inode && readdirSync("/proc").find((entry) => /^\d+$/.test(entry) && holdsSocket(entry, inode));
  return pid ? `process ${pid}` : "another process";
}

const NOUNS = { queue: "queue", log: "log group" };

/** The start of an error about a number that is taken; undefined when it is free. */
export function describeBinding(kind: "queue" | "log", number: number): string | undefined {
  const binder = findBinder(kind, number);
  return binder && `${NOUNS[kind]} ${number} is already bound by ${binder}`;
}

/** The kernel answers EPERM both to a taken number and to a lack of privilege. */
export function bindFailure(kind: "queue" | "log", number: number, code: number): SystemError {
  const binding = code === EPERM && hasNetAdmin() ? describeBinding(kind, number) : undefined;
  if (!binding) return refusal(`bind ${NOUNS[kind]} ${number}`, code, `nfnetlink_${kind}`);
  return new SystemError(binding, code, "Stop it, or use another number.");
}
