import { expect, test } from "bun:test";
import { findBinder, Hook, PacketLog, Queue, SystemError, Verdict } from "blockdomains/ffi";
import { CLIENT, ROUTER } from "../lab/lab.ts";
import { inNamespace } from "../lab/socket.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { ROOT, run } from "../support/programs.ts";
import { bytes, udpPacket } from "../support/wire.ts";

describeWith(LAB, "the binding, on its own", () => {
  const suite = useLab(async ({ router, client }) => {
    await router.sh(`iptables -A INPUT -p udp --dport 7 -m mark --mark 0x80000002 -j DROP
      iptables -A INPUT -p udp --dport 7 -m mark ! --mark 1 -j NFQUEUE --queue-num 300
      iptables -A INPUT -p udp --dport 8 -j NFLOG --nflog-group 300
      iptables -t mangle -A INPUT -j MARK --set-mark 0x80000005`);
    suite.far = router.socket("udp", ROUTER[4]).bind(ROUTER[4], 7);
    suite.near = await client.connect(ROUTER[4], 7, "udp");
  });
  const inRouter = (work) => inNamespace(suite.router.name, work);
  const open = (handler, options) => inRouter(() => new Queue(300, handler, options));
  /** What reaches the socket behind the queue. */
  const pass = async (queue, text = "hello") => {
    suite.near.send(bytes(text));
    expect(queue.process(2000)).toBe(1);
    return String(await suite.far.receive(30));
  };

  test("a packet's fields", async () => {
    suite.far.set("timestamps", 1);
    await Bun.sleep(50); // The kernel turns stamping on in deferred work, and tells nobody when it has.
    let seen = null;
    let kept = null;
    using queue = open((packet) => {
      const { id, hook, mark, hardwareAddress, interfaces, time } = packet;
      seen = {
        id,
        hook,
        mark,
        hardwareAddress,
        interfaces,
        text: packet.payload.toString("latin1", 28),
        age: Math.abs(Date.now() - time),
      };
      kept = packet;
    });
    expect(await pass(queue)).toBe("hello");
    const input = JSON.parse(await suite.router.sh("ip -j link show lan0"))[0].ifindex;
    const hardwareAddress = Number.parseInt(CLIENT.mac.replaceAll(":", ""), 16);
    expect(seen).toMatchObject({
      id: 1,
      hook: Hook.input,
      mark: 0x80000005,
      hardwareAddress,
      interfaces: { input, output: 0 },
      text: "hello",
    });
    expect(seen.age).toBeLessThan(60_000);
    expect(() => kept.mark).toThrow("only inside its handler");
  });

  test.each([
    ["accept", (packet) => packet.accept(), "hello"],
    ["drop", (packet) => packet.drop(), "TIMEOUT"],
    ["repeat with a mark that passes", (packet) => packet.repeat(1), "hello"],
    ["repeat with a mark that is dropped", (packet) => packet.repeat(0x80000002), "TIMEOUT"],
    [
      "a new payload",
      (packet) => packet.accept(undefined, udpPacket(bytes("a longer one"), { to: ROUTER[4], toPort: 7 })),
      "a longer one",
    ],
  ])("%s", async (_title, handler, expected) => {
    using queue = open(handler);
    expect(await pass(queue)).toBe(expected);
  });

  test("a retained packet waits for its verdict, and takes only one", async () => {
    const retained = [];
    using queue = open((packet) => retained.push(packet.retain()));
    expect([await pass(queue, "first"), await pass(queue, "second")]).toEqual(["TIMEOUT", "TIMEOUT"]);
    expect(retained.map(({ payload }) => payload.toString("latin1", 28))).toEqual(["first", "second"]);
    retained[1].accept();
    expect([String(await suite.far.receive()), suite.router.queues[0].waiting]).toEqual(["second", 1]);
    expect(() => retained[1].drop()).toThrow("already has a verdict");
    queue.close();
    expect(() => retained[0].accept()).toThrow("closed");
  });

  test("a handler that throws still leaves one verdict", async () => {
    const fail = () => {
      throw new Error("oops");
    };
    {
      const errors = [];
      using queue = open(fail, { fallback: Verdict.drop, onError: (error) => errors.push(error.message) });
      expect([await pass(queue), errors, suite.router.queues[0].waiting]).toEqual(["TIMEOUT", ["oops"], 0]);
    }
    using queue = open(fail);
    await expect(pass(queue)).rejects.toThrow("oops");
    expect(String(await suite.far.receive())).toBe("hello");
  });

  test("the copy range, the length, the flags and the kernel's counters", async () => {
    const lengths = [];
    using queue = open((packet) => lengths.push(packet.length), { copyRange: 24, maxLength: 2 });
    for (let count = 0; count < 3; count++) suite.near.send(bytes("hello"));
    expect(inRouter(() => queue.counters())).toMatchObject({
      queue: 300,
      waiting: 2,
      copyRange: 24,
      queueDropped: 1,
      lastId: 2,
    });
    queue.setFlags({ failOpen: true }); // The two that wait are handled while the library awaits the answer.
    queue.setCopyRange(0);
    expect((await suite.far.gather(10)).length).toBe(10);
    for (let count = 0; count < 3; count++) suite.near.send(bytes("again"));
    expect(String(await suite.far.receive())).toBe("again");
    expect([queue.process(0), lengths]).toEqual([2, [24, 24, 0, 0]]);
    await suite.far.gather(10);
  });

  test("errors carry errno and a remedy", async () => {
    using _ = open(() => {});
    expect(() => open(() => {})).toThrow(
      expect.objectContaining({
        errno: 1,
        message: `queue 300 is already bound by process ${process.pid}. Stop it, or use another number.`,
      }),
    );
    expect(() => open(() => {})).toThrow(SystemError);
    const example = [process.execPath, `${ROOT}/ffi/example.ts`];
    expect((await suite.other.run(["setpriv", "--bounding-set=-net_admin", ...example])).stderr).toContain(
      "Run as root",
    );
    const hide = 'mount --bind /dev/null "$(readlink -f /usr/lib/*/libnetfilter_queue.so.1)" && exec "$@"';
    expect((await run(["unshare", "-mn", "sh", "-c", hide, "-", ...example])).stderr).toContain(
      "Install the package libnetfilter-queue1",
    );
  });

  test("closing unbinds", () => {
    open(() => {}).close();
    expect(inRouter(() => findBinder("queue", 300))).toBeUndefined();
  });

  test("the log gives copies in batches, and counts those that it loses", async () => {
    const seen = [];
    const note = ({ buffer, offset, length, hook, mark, sequence }) =>
      seen.push([buffer.toString("latin1", offset + 28, offset + Math.min(length, 33)), hook, mark, sequence]);
    using log = inRouter(() => new PacketLog(300, note, { batchSize: 3, batchTime: 60_000, socketBuffer: 65_536 }));
    const send = (count, size = 5) => {
      for (let sent = 0; sent < count; sent++) suite.near.send(Buffer.alloc(size, "hello"), [ROUTER[4], 8]);
    };
    send(2);
    expect(log.process(20)).toBe(0);
    send(1);
    expect([log.process(2000), seen]).toEqual([
      1,
      [0, 1, 2].map((sequence) => ["hello", Hook.input, 0x80000005, sequence]),
    ]);
    send(300, 1400);
    while (log.process(20) + log.process(20) > 0);
    send(3);
    log.process(2000);
    expect([log.lost > 0, log.overruns, seen.length + log.lost]).toEqual([true, 1, 306]);
  });

  test("the example does what it says", async () => {
    await suite.other.sh("iptables -A OUTPUT -p udp -j NFQUEUE --queue-num 7 --queue-bypass");
    await using example = suite.other.start([process.execPath, `${ROOT}/ffi/example.ts`]);
    await example.says(/ready/);
    const far = suite.other.socket("udp", "127.0.0.1").bind("127.0.0.1", 7);
    const near = await suite.other.connect("127.0.0.1", 7, "udp");
    for (const text of ["a secret", "the news"]) near.send(bytes(text));
    expect(String(await far.receive())).toBe("the news");
  });
});
