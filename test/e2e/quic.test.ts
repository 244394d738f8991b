import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { QUIC_VERSIONS } from "../../src/protocol/quic-versions.ts";
import { ROUTER, SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, startQuic } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { findPacketThread, freezeThreads } from "../lab/trouble.ts";
import { describeWith } from "../support/needs.ts";
import { SLOWNESS, until } from "../support/programs.ts";
import { bytes, clientHello, cryptoFrame, QUIC, quicFlight, quicInitial } from "../support/wire.ts";

const V2_DRAFT = "0x709a50c4";

describeWith([...LAB, "gtlsclient", "gtlsserver"], "QUIC", () => {
  const suite = useLab(async ({ lab }) => {
    await startQuic(lab);
    suite.daemon = await suite.filter();
  });
  const pair = (host, address) => suite.lab.udpPair(host, { address });

  test("ngtcp2's client is refused for a listed name, and served for another", async () => {
    // It takes its SNI from the host that it is told to connect to, so that has to resolve.
    const hosts = suite.lab.scratch.write("hosts", `${SERVER[4]} ${ALLOWED} ${BLOCKED}\n`);
    const fetch = async (name, version = "0x1") => {
      const client = `gtlsclient -v ${version} --exit-on-all-streams-close --no-quic-dump --handshake-timeout=${SLOWNESS}s ${name} 4433 https://${name}/`;
      const { stdout, stderr } = await suite.client.run([
        "unshare",
        "-m",
        "sh",
        "-c",
        `mount --bind ${hosts} /etc/hosts && exec ${client}`,
      ]);
      return stdout + stderr;
    };
    expect(await fetch(ALLOWED)).toContain("[:status: 200]");
    // This client takes no notice of ICMP, so we ask its kernel whether that came.
    const unreachables = () => suite.client.snmp("Icmp", "InDestUnreachs");
    expect(unreachables()).toBe(0);
    expect(await fetch(BLOCKED)).not.toContain("Received packet");
    expect(unreachables()).toBeGreaterThan(0);
    expect(await fetch(BLOCKED, V2_DRAFT)).not.toContain("Received packet");
  });

  test.each([
    ["client", 4, "v1"],
    ["client", 6, "v2"],
    ["router", 4, "v2"],
    ["router", 6, "v1"],
  ])("from the %s over IPv%d in %s, a hello in two datagrams", async (sender, family, version) => {
    for (const name of [BLOCKED, ALLOWED]) {
      const { near, far } = await pair(suite[sender], SERVER[family]);
      const [first, second] = quicFlight(name, { version: QUIC[version], id: randomBytes(8) });
      near.send(first);
      expect(await far.receive()).toEqual(first);
      near.send(second);
      if (name === ALLOWED) expect(await far.receive()).toEqual(second);
      else expect([await near.receive(), await far.receive(50)]).toEqual(["ECONNREFUSED", "TIMEOUT"]);
    }
  });

  test("several datagrams in one offloaded packet", async () => {
    for (const name of [BLOCKED, ALLOWED]) {
      const { near, far } = await pair();
      const flight = quicFlight(name);
      expect(await suite.router.countQueued(() => near.set("segment", 1200).send(bytes(...flight)), 1)).toBe(1);
      if (name === ALLOWED) expect([await far.receive(), await far.receive()]).toEqual(flight);
      else expect([await near.receive(), await far.receive(50)]).toEqual(["ECONNREFUSED", "TIMEOUT"]);
    }
  });

  test.each([
    ["that keeps the port", ""],
    ["that picks one at random", "fully-random"],
  ])("two Initials that wait in the queue together leave from the same port, under NAT %s", async (_title, flag) => {
    await using _ = await suite.router.ownersTable(
      `chain out {\ntype nat hook postrouting priority 99\noifname "wan" masquerade ${flag}\n}`,
    );
    if (flag) await until("the early rule", async () => /cannot wait in the queue/.test(await suite.router.ruleset()));
    const { near, far } = await pair();
    await using frozen = await freezeThreads([await findPacketThread(suite.daemon.pid)]);
    for (const datagram of quicFlight(ALLOWED)) near.send(datagram);
    await until("both to wait", () => suite.router.queues[0].waiting === 2);
    await frozen.stop();
    const senders = [];
    for (const _ of [1, 2]) senders.push([(await far.receive()).length, far.peer.toString("hex")]);
    expect(senders[1]).toEqual(senders[0]);

    const blocked = await pair();
    for (const datagram of quicFlight(BLOCKED)) blocked.near.send(datagram);
    expect(await blocked.near.receive()).toBe("ECONNREFUSED");
  });

  test.each([4, 6])("QUIC to the router's own IPv%d address is not filtered", async (family) => {
    await until("the usual rules", async () => !/cannot wait in the queue/.test(await suite.router.ruleset()));
    const far = suite.router.socket("udp", ROUTER[family]).bind(ROUTER[family], 4433);
    const initial = quicInitial(cryptoFrame(0, clientHello(BLOCKED)));
    (await suite.client.connect(ROUTER[family], 4433, "udp")).send(initial);
    expect(await far.receive()).toEqual(initial);
  });

  test("the rules queue every version that can be read", async () => {
    for (const { first, last, salt, label, initialType: type } of QUIC_VERSIONS) {
      for (const number of new Set([first, last])) {
        const { near } = await pair();
        near.send(
          quicInitial(cryptoFrame(0, clientHello(BLOCKED)), {
            version: { number, type, label, salt: salt.toString("hex") },
          }),
        );
        expect([number, await near.receive()]).toEqual([number, "ECONNREFUSED"]);
      }
    }
  });

  test("one socket's connections each get their own verdict", async () => {
    const { near, far } = await pair();
    for (const name of [ALLOWED, BLOCKED, ALLOWED]) {
      const initial = quicInitial(cryptoFrame(0, clientHello(name)), { id: randomBytes(8) });
      near.send(initial);
      expect(name === ALLOWED ? await far.receive() : await near.receive()).toEqual(
        name === ALLOWED ? initial : "ECONNREFUSED",
      );
    }
  });

  test.each([4, 6])("an Initial in IPv%d fragments is put together by the kernel, and read", async (family) => {
    const { near, far } = await pair(suite.client, SERVER[family]);
    near.send(quicInitial(cryptoFrame(0, clientHello(BLOCKED, { before: 3000 }))));
    expect([await near.receive(), await far.receive(50)]).toEqual(["ECONNREFUSED", "TIMEOUT"]);
  });

  test("other UDP is never queued: WireGuard, RTP, short QUIC headers, multicast", async () => {
    const { near, far } = await pair();
    await until("ngtcp2 to fall silent", async () => (await suite.router.countQueued(() => Bun.sleep(100))) === 0);
    const queued = await suite.router.countQueued(async () => {
      for (const start of [bytes(1, 0, 0, 0), bytes(4, 0, 0, 0), bytes(0x80, 0x60, 0x12, 0x34), bytes(0x41)]) {
        const datagram = bytes(start, Buffer.alloc(1300, 0x55));
        near.send(datagram);
        expect(await far.receive()).toEqual(datagram);
      }
      for (const host of [suite.client, suite.router])
        expect(host.socket("udp", "224.0.0.251").send(quicFlight(BLOCKED)[0], ["224.0.0.251", 5353])).toBe(1200);
    });
    expect(queued).toBe(0);
  });

  test("protocols in the config switches the reader off", async () => {
    suite.daemon.scratch.write("config.toml", '[filter]\nprotocols = ["http", "tls", "dns"]\n');
    await suite.daemon.reload();
    const { near, far } = await pair();
    const initial = quicInitial(cryptoFrame(0, clientHello(BLOCKED)));
    expect(await suite.router.countQueued(() => near.send(initial))).toBe(0);
    expect(await far.receive()).toEqual(initial);
  });
});
