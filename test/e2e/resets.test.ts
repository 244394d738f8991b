import { expect, test } from "bun:test";
import { CLIENT, ROUTER, SERVER, UPLINK } from "../lab/lab.ts";
import { ALLOWED, BLOCKED } from "../lab/servers.ts";
import { Stream } from "../lab/stream.ts";
import { LAB, STATES, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, until } from "../support/programs.ts";
import { bytes, clientHello, cryptoFrame, httpRequest, quicInitial, split, tlsHello } from "../support/wire.ts";

const BOTH = ["ECONNRESET", "ECONNRESET"];
const ends = ({ near, far }) => Promise.all([near.receive(), far.receive()]);

/** Sends the listed hello, and expects both ends to be reset. These labs allow no second attempt. */
async function expectBlock(pair, hello = tlsHello(BLOCKED)) {
  pair.near.send(hello);
  expect(await ends(pair)).toEqual(BOTH);
}

for (const [state, config] of STATES) {
  describeWith(LAB, `resets, with the state in ${state}`, () => {
    const suite = useLab(async (suite) => {
      await suite.lab.forbidRetransmission();
      suite.daemon = await suite.filter({ "config.toml": config });
    });
    let names = 0;
    const openStream = async (host, family = 4) => {
      const name = `n${++names}.example`;
      return Object.assign(await Stream.open(suite.lab, host, "tls", name, family), {
        cut: () => suite.daemon.cli("block", name),
      });
    };

    test.each([
      ["client", 4],
      ["client", 6],
      ["router", 4],
      ["router", 6],
    ])("a block resets both ends, also of an offloaded hello, from the %s over IPv%d", async (host, family) => {
      for (const after of [0, 9000])
        await expectBlock(await suite.lab.pair(suite[host], { address: SERVER[family] }), tlsHello(BLOCKED, { after }));
    });

    test("a cut resets both ends though they are silent, and their entries soon expire", async () => {
      const streams = await Promise.all(
        [suite.client, suite.router].flatMap((host) =>
          [4, 6].map((family) => Stream.open(suite.lab, host, "tls", "video.example", family)),
        ),
      );
      await suite.daemon.cli("block", "video.example");
      for (const stream of streams) {
        expect(await ends(stream)).toEqual(BOTH);
        expect(suite.router.proc("nf_conntrack")).toMatch(new RegExp(` (\\d|10) CLOSE .* dport=${stream.port} `));
      }
    });

    test.each([1000, 20_000])(
      "if the client cannot be challenged, the server's next %d bytes reset both",
      async (size) => {
        const stream = await openStream(suite.client);
        await using _ = await suite.client.ownersTable(
          "chain in {\ntype filter hook input priority 0\ntcp flags & syn != 0 drop\n}",
        );
        await stream.cut();
        stream.far.send(Buffer.alloc(size));
        expect(await ends(stream)).toEqual(BOTH);
      },
    );

    test("under wg-quick's guard, which drops what comes over loopback for the tunnel's address", async () => {
      await using _ = await suite.router.ownersTable(
        `chain guard {\ntype filter hook prerouting priority -300\niifname != wan ip daddr ${ROUTER.wan} fib saddr type != local drop\n}`,
      );
      await expectBlock(await suite.lab.pair(suite.router));
      const { near } = await suite.lab.udpPair(suite.router);
      near.send(quicInitial(cryptoFrame(0, clientHello(BLOCKED))));
      expect(await near.receive()).toBe("ECONNREFUSED");
      for (const speaker of ["near", "far"]) {
        const stream = await openStream(suite.router);
        await stream.cut();
        stream[speaker].send(bytes("more"));
        expect(await ends(stream)).toEqual(BOTH);
      }
    });

    test("behind a firewall that lets this machine send nothing", async () => {
      await using _ = await suite.router.ownersTable(
        "chain out {\ntype filter hook output priority 0\nmeta l4proto { tcp, icmp } drop\n}",
      );
      await expectBlock(await suite.lab.pair());
    });

    test("ports whose entry still has a verdict get a new one", async () => {
      const prepare = (socket) => socket.bind("0.0.0.0", 46_000).set("linger", 1, 0);
      const first = await suite.lab.pair(suite.client, { prepare });
      first.near.send(tlsHello(ALLOWED));
      await first.far.receive();
      {
        // Both ends vanish, as in a power cut, and the router hears nothing of it.
        await using _ = await suite.router.ownersTable(
          "chain in {\ntype filter hook prerouting priority -300\nmeta l4proto tcp drop\n}",
        );
        first.near.close();
        first.far.set("linger", 1, 0).close();
      }
      await expectBlock(await suite.lab.pair(suite.client, { prepare }));
    });

    test.each([
      ["the client adds", "client", "ip address add 192.0.2.3/25 dev eth0; ip mptcp endpoint add 192.0.2.3 subflow"],
      ["the server offers", "server", "ip mptcp endpoint add 198.51.100.3 signal"],
    ])(
      "a cut ends all of a Multipath TCP connection, with a second subflow that %s",
      async (_title, host, endpoint) => {
        for (const each of [suite.client, suite.server])
          await each.sh("ip mptcp limits set subflow 2 add_addr_accepted 2");
        await using _ = await suite[host].during(endpoint, "ip mptcp endpoint flush");
        const port = 9100 + ++names;
        using listener = suite.server.socket("mptcp", SERVER[4]).bind("0.0.0.0", port).listen();
        const near = await suite.client.connect(SERVER[4], port, "mptcp");
        using far = await listener.accept();
        const subflows = () =>
          suite.router.proc("nf_conntrack").match(new RegExp(`ESTABLISHED .* dport=${port} `, "g"))?.length;
        near.send(tlsHello(`n${names}.example`));
        far.send(await far.receive());
        await near.receive();
        await until("the second subflow", () => subflows() === 2);
        await suite.daemon.cli("block", `n${names}.example`);
        for (const end of await ends({ near, far })) expect(["ECONNRESET", "EOF"]).toContain(end);
        await until("every subflow to end", () => subflows() === undefined);
      },
    );
  });
}

describeWith(LAB, "resets where the way back is missing", () => {
  const suite = useLab(({ lab }) => lab.forbidRetransmission(), { masquerade: false });

  test("without CAP_NET_RAW the client is still reset at once, and status says what is lacking", async () => {
    await using filter = await suite.filter({}, [], { program: ["setpriv", "--bounding-set=-net_raw", BINARY] });
    const { near } = await suite.lab.pair();
    near.send(httpRequest(BLOCKED));
    expect(await near.receive()).toBe("ECONNRESET");
    expect((await filter.status()).warnings).toEqual([expect.stringContaining("CAP_NET_RAW")]);
  });

  test("on a one-way route a listed hello is reset, and status and doctor name the route", async () => {
    await suite.server.sh(`ip link add back type veth peer name back netns ${suite.client.name}
      ip address add ${UPLINK.server}/25 dev back; ip link set back up`);
    await suite.client.sh(`ip address add ${UPLINK.router}/25 dev back; ip link set back up`);
    for (const host of [suite.client, suite.server])
      for (const link of ["all", "eth0", "back"]) host.sysctl(`net.ipv4.conf.${link}.rp_filter`, 0);
    await using filter = await suite.filter();
    await Stream.open(suite.lab, suite.client, "tls", ALLOWED);
    expect(await filter.doctor()).toEqual({ code: 0 });

    await suite.server.sh(`ip route add ${CLIENT[4]} via ${UPLINK.router}`);
    const stream = await Stream.open(suite.lab, suite.client, "tls", "video.example");
    const warning = expect.stringMatching(/answers to 192\.0\.2\.2 .*one-way route.*Masquerade/);
    expect([(await filter.status()).warnings, await filter.doctor()]).toEqual([
      [warning],
      { code: 0, routes: warning },
    ]);

    const pair = await suite.lab.pair();
    const [first, second] = split(tlsHello(BLOCKED, { before: 1500 }), [1000]);
    pair.near.send(first.data);
    await pair.far.receive();
    await expectBlock(pair, second.data);
    await filter.cli("block", "video.example");
    expect(await stream.step()).toBe("ECONNRESET");
  });
});
