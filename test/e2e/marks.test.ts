import { expect, test } from "bun:test";
import { wrapFirewallTools } from "../lab/firewall-tools.ts";
import { FAR, SERVER, UPLINK } from "../lab/lab.ts";
import { ALLOWED, answer, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { Stream } from "../lab/stream.ts";
import { LAB, STATES, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { until } from "../support/programs.ts";
import { bytes, httpRequest, quicFlight, split, tlsHello } from "../support/wire.ts";

const chain = (hook, priority, ...rules) =>
  `chain ${hook} {\ntype ${hook === "output" ? "route" : "filter"} hook ${hook} priority ${priority}\n${rules.join("\n")}\n}`;

/** Each of `parts` arrives as it was sent, at the first attempt. */
async function expectDelivery({ near, far }, ...parts) {
  for (const part of parts) {
    near.send(part);
    expect(await far.gather(part.length)).toEqual(part);
  }
}

describeWith(LAB, "marks are the owner's", () => {
  const suite = useLab(async (suite) => {
    await Promise.all([startWeb(suite.lab), suite.lab.addUplink("tun")]);
    suite.daemon = await suite.filter();
  });

  test.each([
    [0x07000000, "client", "lan0"],
    [0xffffffff, "other", "lan1"],
  ])("an allowed packet keeps the packet and connection mark %d", async (mark, host, link) => {
    await using table = await suite.router.ownersTable(`
      ${chain("prerouting", -150, `iifname ${link} ct state new ct mark set ${mark}`, `iifname ${link} meta mark set ${mark}`)}
      ${chain("postrouting", 0, `iifname ${link} meta mark ${mark} ct mark ${mark} accept`, `iifname ${link} oifname wan counter`)}`);
    for (const protocol of ["tls", "http", "quic", "udp"]) await Stream.open(suite.lab, suite[host], protocol, ALLOWED);
    expect(await table.counted()).toBe(0);
    expect(await visit(suite[host], `https://${BLOCKED}/`)).toBe("reset");
    expect(await suite.daemon.doctor()).toEqual({ code: 0 });
  });

  test.each([0x6d6f6c65, 51_820])(
    "a VPN's own sockets, marked %d, keep the route that their mark gives them",
    async (mark) => {
      await using _ = await suite.router.during(
        `ip route add blackhole ${SERVER[4]} table 7; ip rule add not fwmark ${mark} table 7 pref 100`,
        "ip rule del pref 100; ip route flush table 7",
      );
      const prepare = (socket) => socket.set("mark", mark);
      const tcp = await suite.lab.pair(suite.router, { prepare });
      await expectDelivery(tcp, tlsHello(ALLOWED));
      await answer(tcp);
      expect(await suite.router.countQueued(() => expectDelivery(tcp, bytes("more")))).toBe(0);

      const udp = {
        near: prepare(suite.router.socket("udp", SERVER[4])),
        far: suite.server.socket("udp", SERVER[4]).bind(SERVER[4], mark & 0xffff),
      };
      await udp.near.connect(SERVER[4], mark & 0xffff);
      await expectDelivery(udp, ...quicFlight(ALLOWED), bytes("\x04 a tunnel's packet"));

      const blocked = await suite.lab.pair(suite.router, { prepare });
      blocked.near.send(tlsHello(BLOCKED));
      expect([await blocked.near.receive(), await blocked.far.receive()]).toEqual(["ECONNRESET", "ECONNRESET"]);
    },
  );

  test("nothing of a user who is routed through a VPN leaves by the plain uplink, not even a reset", async () => {
    await using _routes = await suite.router.during(
      `ip route add default via ${UPLINK.server} table 7; ip rule add uidrange 4242-4242 table 7 pref 100`,
      "ip rule del pref 100; ip route flush table 7",
    );
    // Once a program has closed its socket, the kernel sends that connection's last ACK or reset as no user, by the
    // plain uplink. So of the allowed connections only data counts, and of the blocked ones every packet.
    const leaked = `iifname eth0 ip daddr ${FAR[4]}`;
    await using provider = await suite.server.ownersTable(
      chain("prerouting", -300, `${leaked} tcp dport { 80, 443 } tcp flags & psh == 0 drop\n${leaked} counter drop`),
    );
    const user = { run: (command) => suite.router.run(["setpriv", "--reuid=4242", ...command]) };
    for (const [scheme, port] of Object.entries({ http: 8080, https: 8443 })) {
      const both = [ALLOWED, `${BLOCKED}:${port}`].map((host) =>
        visit(user, `${scheme}://${host}/`, { address: FAR[4] }),
      );
      expect(await Promise.all(both)).toEqual(["served", "reset"]);
    }
    await until("the server's side to close", () => !/ C87100CB:\w+ \S+ 01 /.test(suite.server.proc("tcp")));
    expect(await provider.counted()).toBe(0);
  });

  test("multi-WAN that compares the whole connection mark keeps its connections on their uplink", async () => {
    await using _routes = await suite.router.during(
      `ip route add ${FAR[4]} via ${UPLINK.server} table 2; ip rule add fwmark 2 table 2 pref 100`,
      "ip rule del pref 100; ip route flush table 2",
    );
    await using _table = await suite.router.ownersTable(`
      ${chain("prerouting", -150, "iifname lan0 ct state new ct mark set 2", "ct mark 2 meta mark set ct mark")}
      chain hide {\ntype nat hook postrouting priority 100\noifname tun masquerade\n}`);
    await using provider = await suite.server.ownersTable(
      chain("prerouting", -300, `iifname eth0 ip daddr ${FAR[4]} counter drop`),
    );
    for (const protocol of ["tls", "http", "quic"])
      await Stream.open(suite.lab, suite.client, protocol, ALLOWED, 4, FAR[4]);
    const { near, far } = await suite.lab.pair(suite.client, { address: FAR[4] });
    near.send(tlsHello(BLOCKED));
    expect([await near.receive(), await far.receive(), await provider.counted()]).toEqual([
      "ECONNRESET",
      "ECONNRESET",
      0,
    ]);
  });

  test("a program that wipes every mark changes nothing", async () => {
    await using _ = await suite.router.ownersTable(chain("forward", 900, "ct mark set 0", "meta mark set 0"));
    const stream = await Stream.open(suite.lab, suite.client, "tls", "video.example");
    expect(await suite.router.countQueued(() => stream.step())).toBe(0);
    await suite.daemon.cli("block", "video.example");
    expect(await stream.step()).toBe("ECONNRESET");
  });

  test.each([
    [
      "NAT of both addresses",
      `chain in {\ntype nat hook prerouting priority -100\nip daddr 198.51.100.99 dnat ip to ${SERVER[4]}\n}`,
      "198.51.100.99",
    ],
    ["a conntrack zone", chain("prerouting", -300, "ct zone set 5"), SERVER[4]],
  ])("with %s, a connection leaves the queue, and a block resets both ends", async (_title, chains, via) => {
    await using _ = await suite.router.ownersTable(chains);
    const allowed = await suite.lab.pair(suite.client, { via });
    await expectDelivery(allowed, tlsHello(ALLOWED));
    await until(
      "it to be let go",
      async () =>
        (await suite.router.countQueued(() => answer(allowed).then(() => expectDelivery(allowed, bytes("more"))))) ===
        0,
    );
    const { near, far } = await suite.lab.pair(suite.client, { via });
    near.send(tlsHello(BLOCKED));
    expect([await near.receive(), await far.receive()]).toEqual(["ECONNRESET", "ECONNRESET"]);
  });
});

describeWith(LAB, "connections that are older than the rules, and so can take no label", () => {
  const suite = useLab();

  test("their data is not queued, and a listed hello or request is still blocked", async () => {
    const [upload, hello, requests] = [
      await suite.lab.pair(),
      await suite.lab.pair(suite.client, { address: SERVER[6] }),
      await suite.lab.pair(),
    ];
    await expectDelivery(upload, tlsHello(ALLOWED));
    await using filter = await suite.filter();
    const send = () => Promise.all([upload.near.sendAll(Buffer.alloc(2_000_000, 0x17)), upload.far.gather(2_000_000)]);
    expect(await suite.router.countQueued(send)).toBe(0);
    hello.near.send(tlsHello(BLOCKED));
    expect([await hello.near.receive(), await hello.far.receive()]).toEqual(["ECONNRESET", "ECONNRESET"]);

    await expectDelivery(requests, httpRequest("video.example"));
    await filter.cli("block", "video.example");
    expect([await requests.near.receive(), await requests.far.receive()]).toEqual(["ECONNRESET", "ECONNRESET"]);
  });
});

describeWith(LAB, "the state in the connection mark", () => {
  const suite = useLab(({ lab }) => startWeb(lab));
  const verdicts = () => Promise.all([BLOCKED, ALLOWED].map((name) => visit(suite.client, `https://${name}/`)));
  const markOf = (port) =>
    Number(new RegExp(`dport=${port} .*mark=(\\d+) `).exec(suite.router.proc("nf_conntrack"))[1]);

  test("mark_mask chooses the bits, the owner's others stay, and no packet is marked", async () => {
    await using table = await suite.router.ownersTable(`
      ${chain("prerouting", -150, "ct mark set ct mark | 0x200", "meta mark set 0xe0000011")}
      ${chain("postrouting", 0, "iifname lan0 oifname wan meta mark != 0xe0000011 counter")}`);
    await using filter = await suite.filter({ "config.toml": "[filter]\nmark_mask = 0xe0000000\n" });
    const streams = [];
    for (const protocol of ["tls", "http", "quic", "udp"])
      streams.push(await Stream.open(suite.lab, suite.client, protocol, ALLOWED));
    expect(streams.map(({ port }) => markOf(port))).toEqual([0x40000200, 0x20000200, 0x40000200, 0x200]);
    expect(await suite.router.countQueued(() => Promise.all([streams[0].step(), streams[2].step()]))).toBe(0);
    expect(await table.counted()).toBe(0);
    expect(await verdicts()).toEqual(["reset", "served"]);
    expect(await suite.router.ruleset()).not.toMatch(/label|0x0?7000000\b/);
    expect((await filter.status()).connectionState).toEqual({
      field: "mark",
      mask: 0xe0000000,
      reason: "the config has mark_mask",
    });
  });

  test("it is the fallback where labels are refused, and doctor points out a rule that touches its bits", async () => {
    const files = suite.files();
    const env = wrapFirewallTools(
      files,
      (tool) => `rules=$(cat)
        case $rules in *"ct label"* | *connlabel*) echo "Operation not supported" >&2; exit 1 ;; esac
        printf '%s\\n' "$rules" | ${tool} "$@"`,
    );
    await using filter = await suite.router.filter(files, [], { env });
    expect(await verdicts()).toEqual(["reset", "served"]);
    expect(markOf((await Stream.open(suite.lab, suite.client, "tls", ALLOWED)).port)).toBe(0x02000000);
    expect(await filter.doctor()).toEqual({ code: 0 });
    await using _ = await suite.router.ownersTable(
      chain("forward", 0, "ip daddr 192.0.2.99 ct mark set ct mark | 0x2000000"),
    );
    expect(await filter.doctor()).toEqual({ code: 1, marks: expect.stringMatching(/0x02000000.*mark_mask/) });
    await filter.says(/warning: another rule sets our mark bits/);
  });

  test("when another program wipes it, a blocked connection stays blocked, and a cut holds", async () => {
    await using filter = await suite.filter({ "config.toml": STATES[1][1] }, ["--action", "drop"]);
    const stream = await Stream.open(suite.lab, suite.client, "tls", "video.example");
    await using _ = await suite.router.ownersTable(chain("prerouting", -150, "ct mark set 0"));
    const { near, far } = await suite.lab.pair();
    const [first, second] = split(tlsHello(BLOCKED, { before: 1500 }), [1000]);
    await expectDelivery({ near, far }, first.data);
    near.send(second.data);
    await until("retransmissions", () => near.retransmissions >= 2);
    expect(await far.receive(100)).toBe("TIMEOUT");
    expect(await visit(suite.client, `https://${ALLOWED}/`)).toBe("served");
    await filter.cli("block", "video.example");
    expect(await stream.step(200)).toBe("TIMEOUT");
  });
});
