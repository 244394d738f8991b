// Traffic to run through a fault, and ways to cause one.
import { dlopen } from "bun:ffi";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { until } from "../support/programs.ts";
import { httpRequest } from "../support/wire.ts";
import { SERVER } from "./lab.ts";
import { ALLOWED, BLOCKED } from "./servers.ts";
import { Socket } from "./socket.ts";

const MAX_CONNECTIONS = 20_000;

/** Requests for an allowed and a blocked name, one after another, until it is stopped. */
export class Traffic {
  count = 0;
  outcomes = { allowed: new Set(), blocked: new Set() };

  constructor(host) {
    this.done = Promise.all([
      this.repeat(host, ALLOWED, this.outcomes.allowed),
      this.repeat(host, BLOCKED, this.outcomes.blocked),
    ]);
  }

  async repeat(host, name, outcomes) {
    while (!this.stopping && this.count < MAX_CONNECTIONS) {
      using socket = Socket.open(host.name, "tcp", SERVER[4]);
      let outcome = await socket.connect(SERVER[4], 80, 20_000);
      if (outcome === "OK" && socket.send(httpRequest(name)) > 0) outcome = await socket.receive(20_000);
      outcomes.add(outcome.includes(`served ${name}`) ? "served" : String(outcome));
      this.count++;
    }
  }

  /** Waits for some more connections to finish. */
  progress() {
    const goal = this.count + 20;
    return until("more traffic", () => this.count >= goal, 20_000);
  }

  /** Every outcome that each kind of request has had. */
  async stop() {
    this.stopping = true;
    await this.done;
    return { allowed: [...this.outcomes.allowed], blocked: [...this.outcomes.blocked] };
  }

  async [Symbol.asyncDispose]() {
    await this.stop();
  }
}

/** The one thread that waits in poll(2) for two descriptors. */
export function findPacketThread(pid) {
  const isPolling = (thread) =>
    /^(7|73) 0x\w+ 0x2 /.test(readFileSync(`/proc/${pid}/task/${thread}/syscall`, "latin1"));
  return until("the packet thread", () => Number(readdirSync(`/proc/${pid}/task`).find(isPolling)));
}

const PTRACE = { detach: 17, seize: 0x4206, interrupt: 0x4207 };
const WAIT_ALL_NOHANG = 0x40000001;
const libc = dlopen("libc.so.6", {
  ptrace: { args: ["i64", "i32", "ptr", "ptr"], returns: "i32" },
  prlimit: { args: ["i32", "i32", "ptr", "ptr"], returns: "i32" },
  pidfd_open: { args: ["i32", "u32"], returns: "i32" },
  pidfd_getfd: { args: ["i32", "i32", "u32"], returns: "i32" },
  waitpid: { args: ["i32", "ptr", "i32"], returns: "i32" },
}).symbols;

const RLIMIT_NOFILE = 7;

/** poll(2) fails for more descriptors than the process may have, which makes the packet loop throw. */
export async function breakPoll(pid, hasFailed) {
  const limits = new BigUint64Array(2);
  libc.prlimit(pid, RLIMIT_NOFILE, null, limits);
  libc.prlimit(pid, RLIMIT_NOFILE, BigUint64Array.of(1n, limits[1]), null);
  await until("the loop to fail", hasFailed).finally(() => libc.prlimit(pid, RLIMIT_NOFILE, limits, null));
}

/** Takes a copy of the queue's socket, so that the queue stays bound and no new worker can have it. */
export function holdQueue(pid) {
  const portId = readFileSync(`/proc/${pid}/net/netfilter/nfnetlink_queue`, "latin1").trim().split(/\s+/)[1];
  const rows = readFileSync(`/proc/${pid}/net/netlink`, "latin1")
    .split("\n")
    .map((line) => line.split(/\s+/));
  const inode = rows.find((row) => row[1] === "12" && row[2] === portId)[9];
  const fd = readdirSync(`/proc/${pid}/fd`).find(
    (each) => readlinkSync(`/proc/${pid}/fd/${each}`) === `socket:[${inode}]`,
  );
  return new Socket(libc.pidfd_getfd(libc.pidfd_open(Number(pid), 0), Number(fd), 0));
}

/** Holds threads of a process that this test started, as a deadlock would. No signal but SIGKILL moves them. */
export async function freezeThreads(threads) {
  for (const thread of threads) {
    if (libc.ptrace(PTRACE.seize, thread, null, null) < 0) throw new Error(`cannot trace thread ${thread}`);
    libc.ptrace(PTRACE.interrupt, thread, null, null);
    await until("the thread to stop", () => /^State:\tt/m.test(readFileSync(`/proc/${thread}/status`, "latin1")));
  }
  // A traced thread that dies stays a zombie, and keeps its process from ending, until its tracer has reaped it.
  const reaper = setInterval(() => libc.waitpid(threads.at(-1), null, WAIT_ALL_NOHANG), 50);
  const stop = async () => {
    clearInterval(reaper);
    for (const thread of threads) libc.ptrace(PTRACE.detach, thread, null, null);
  };
  return { stop, [Symbol.asyncDispose]: stop };
}
