import { expect, test } from "bun:test";
import { closeSync, constants, openSync, readdirSync, readFileSync, writeSync } from "node:fs";
import { SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { breakPoll, findPacketThread, freezeThreads, Traffic } from "../lab/trouble.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, must, SLOWNESS, until } from "../support/programs.ts";
import { bytes, quicFlight, split, tcpPacket, tlsHello } from "../support/wire.ts";

async function suspend(filter) {
  filter.signal("SIGSTOP");
  const states = () =>
    readdirSync(`/proc/${filter.pid}/task`).map((id) => readFileSync(`/proc/${filter.pid}/task/${id}/stat`, "latin1"));
  await until("every thread to stop", () => states().every((stat) => stat.includes(") T ")));
}

describeWith(LAB, "faults, with traffic running", () => {
  const suite = useLab(({ lab }) => startWeb(lab, { log: false }));
  const blocked = (seconds) => visit(suite.client, `http://${BLOCKED}/`, { seconds });

  test("reloads of a large list neither pause nor misjudge traffic", async () => {
    const names = (round) =>
      Array.from({ length: 200_000 / SLOWNESS }, (_, index) => `.r${round}-${index}.example\n`).join("");
    await using filter = await suite.filter();
    await using traffic = new Traffic(suite.client);
    for (let round = 0; round < 5; round++) {
      filter.scratch.write("blocked/ads.acl", `${names(round)}.${BLOCKED}\n`);
      await traffic.progress();
      await filter.reload();
    }
    expect(await traffic.stop()).toEqual({ allowed: ["served"], blocked: ["ECONNRESET"] });
    expect(await filter.status()).toMatchObject({ overflows: 0, queueDrops: 0, rules: 200_000 / SLOWNESS + 1 });
  });

  test("kill -9 and a restart never stop allowed traffic", async () => {
    const first = await suite.filter();
    await using traffic = new Traffic(suite.client);
    await traffic.progress();
    await first.stop("SIGKILL");
    await traffic.progress();
    await using _ = await suite.filter();
    await traffic.progress();
    expect((await traffic.stop()).allowed).toEqual(["served"]);
    expect(await blocked()).toBe("reset");
  });

  test("a stopped process is resumed by the kernel, and goes on filtering", async () => {
    await using filter = await suite.filter();
    await using traffic = new Traffic(suite.client);
    await traffic.progress();
    await suspend(filter);
    await traffic.progress();
    expect(await traffic.stop()).toEqual({ allowed: ["served"], blocked: ["ECONNRESET"] });
    expect(await filter.status()).toMatchObject({ state: "filtering", workerRestarts: 0 });
  });

  test("a stopped process that is fail-closed lets nothing new through", async () => {
    await using filter = await suite.filter({}, ["--fail-closed"]);
    await suspend(filter);
    expect(await suite.client.socket("tcp", SERVER[4]).connect(SERVER[4], 80, 3000 / SLOWNESS)).toBe("TIMEOUT");
    filter.signal("SIGCONT");
    expect(await blocked(10)).toBe("reset");
  });

  test("a hung process is killed by the kernel, and traffic flows again", async () => {
    await using filter = await suite.filter();
    await using traffic = new Traffic(suite.client);
    await traffic.progress();
    await using _ = await freezeThreads([filter.pid, await findPacketThread(filter.pid)]);
    await until("the queue to be unbound", () => suite.router.queues.length === 0, 15_000);
    expect(await visit(suite.client, `http://${ALLOWED}/`)).toBe("served");
    await filter.exited;
    expect(filter.child.signalCode).toBe("SIGKILL");
  });

  test("a hung worker is replaced", async () => {
    await using filter = await suite.filter();
    await using traffic = new Traffic(suite.client);
    await traffic.progress();
    await using frozen = await freezeThreads([await findPacketThread(filter.pid)]);
    await filter.says(/replacing the worker of queue 99: it hung/);
    await until(
      () => `the new worker:\n${filter.output}`,
      async () => (await filter.status()).state === "filtering",
    );
    expect(await blocked()).toBe("reset");
    await frozen.stop(); // The old one wakes up, and must do no harm.
    await traffic.progress();
    expect(await blocked()).toBe("reset");
    expect(await filter.status()).toMatchObject({ state: "filtering", workerRestarts: 1 });
  });

  test("a dead worker is replaced", async () => {
    await using filter = await suite.filter();
    await using traffic = new Traffic(suite.client);
    await traffic.progress();
    await breakPoll(filter.pid, () => suite.router.queues.length === 0);
    await filter.says(/replacing the worker of queue 99: it failed/);
    await until(
      () => `the new worker:\n${filter.output}`,
      async () => (await filter.status()).state === "filtering",
    );
    await traffic.progress();
    expect(await blocked()).toBe("reset");
  });

  test.each([
    ["open", []],
    ["closed", ["--fail-closed"]],
  ])("an overflow is counted and reported when it fails %s", async (mode, words) => {
    await using filter = await suite.filter({}, words);
    const far = suite.server
      .socket("udp", SERVER[4])
      .set("buffer", 64_000_000)
      .bind(SERVER[4], mode === "open" ? 7100 : 7101);
    const near = await suite.client.connect(SERVER[4], mode === "open" ? 7100 : 7101, "udp");
    const datagram = bytes(quicFlight(ALLOWED)[0].subarray(0, 5), Buffer.alloc(60_000));
    await using frozen = await freezeThreads([await findPacketThread(filter.pid)]);
    for (let count = 0; count < 200; count++) near.send(datagram);
    const [{ waiting }] = suite.router.queues;
    expect(await far.wait("in", mode === "open" ? undefined : 20)).toBe(mode === "open");
    await frozen.stop();
    await until("the queue to drain", () => suite.router.queues[0].waiting === 0);
    expect(await blocked()).toBe("reset");
    expect(waiting).toBeLessThan(200);
    expect(await filter.status()).toMatchObject({
      overflows: 200 - waiting,
      overruns: 1,
      queueDrops: mode === "open" ? 0 : 200 - waiting,
    });
    await filter.says(/warning: over(runs|flows): /);
  });

  test("a flood of half-sent hellos from one client does not push out another's", async () => {
    await using filter = await suite.filter();
    const [first, second] = split(tlsHello(BLOCKED, { before: 1500 }), [1000]);
    const { near, far } = await suite.lab.pair(suite.other);
    near.send(first.data);
    await far.receive();
    const raw = suite.client.socket("raw", SERVER[4]);
    const count = process.env.BLOCKDOMAINS_VM ? 5000 : 40_000;
    for (let port = 1; port <= count; port++) {
      raw.send(tcpPacket(first.data, { port, toPort: 9999, to: "198.51.100.3" }), ["198.51.100.3", 0]);
      if (port % 1000 === 0) await until("the queue to drain", () => suite.router.queues[0].waiting === 0);
    }
    near.send(second.data);
    expect(await near.receive()).toBe("ECONNRESET");
    expect((await filter.status()).forgotten).toBe(count - 512);
    await suite.router.sh("conntrack -F 2>/dev/null");
  });

  test("a log reader that stops reading stops nothing", async () => {
    const files = suite.files();
    await must(["mkfifo", files.file("log")]);
    const reader = openSync(files.file("log"), constants.O_RDWR | constants.O_NONBLOCK);
    expect(() => {
      for (;;) writeSync(reader, "x");
    }).toThrow(/EAGAIN/);
    await using filter = suite.router.start([BINARY, "run", ...files.flags], {
      stderr: openSync(files.file("log"), "w"),
    });
    await until("the daemon", async () => (await files.cli(["status"])).code === 0);
    await using traffic = new Traffic(suite.client);
    await traffic.progress();
    expect(await traffic.stop()).toEqual({ allowed: ["served"], blocked: ["ECONNRESET"] });
    expect((await files.cli(["block", ALLOWED])).code).toBe(0);
    expect(await visit(suite.client, `http://${ALLOWED}/`)).toBe("reset");
    expect(await filter.stop()).toBe(0);
    expect(await suite.router.ruleset()).not.toMatch(/blockdomains/i);
    closeSync(reader);
  });

  test("a full disk loses no state and stops no filtering", async () => {
    const files = suite.files({ "state/.keep": "" });
    await must(["mount", "-t", "tmpfs", "-o", "size=64k", "full", files.file("state")]);
    try {
      await using _ = await suite.router.filter(files);
      await using traffic = new Traffic(suite.client);
      expect((await files.cli(["block", "kept.example"])).code).toBe(0);
      expect(() => files.write("state/filler", Buffer.alloc(100_000))).toThrow(/ENOSPC/);
      expect(await files.cli(["block", "lost.example"])).toMatchObject({
        code: 2,
        stderr: expect.stringContaining("names.json: the disk is full"),
      });
      expect((await files.cli(["reload"])).code).toBe(0);
      expect(
        (await files.cli(["check", "kept.example", "lost.example", "--json"])).rows().map(({ verdict }) => verdict),
      ).toEqual(["blocked", "allowed"]);
      await traffic.progress();
      expect(await traffic.stop()).toEqual({ allowed: ["served"], blocked: ["ECONNRESET"] });
    } finally {
      await must(["umount", "-l", files.file("state")]);
    }
  });
});
