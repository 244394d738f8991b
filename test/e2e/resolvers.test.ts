import { expect, test } from "bun:test";
import { CLIENT, OTHER, ROUTER, SECOND_SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, dig, startForwarder, startResolver, startUnbound, UNBOUND } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, until } from "../support/programs.ts";
import { bytes, dnsMessage, dnsRecord } from "../support/wire.ts";

const GROUPS = `[groups.adults]\nclients = ["${CLIENT[4]}"]\n[lists.work]\nsource = "work.acl"\naction = "allow"\ngroups = ["adults"]\n`;
const WORK = { "work.acl": `.cdn.${BLOCKED}\n` };

describeWith([...LAB, "dig", "dnsmasq", UNBOUND], "resolvers that devices share", () => {
  const suite = useLab(({ lab }) => startResolver(lab));
  const ask = async (name, at, host = suite.client) => (await dig(host, name, { at })).status;

  test.each([
    ["`resolvers`", `[filter]\nresolvers = ["${OTHER[4]}"]\n`, "", "NOERROR"],
    ["this machine's resolv.conf", "", `nameserver ${OTHER[4]}\n`, "NOERROR"],
    ["nothing", "", "", "NXDOMAIN"],
  ])("one on the LAN that %s names gets a group's exception and pause", async (_title, config, resolvConf, status) => {
    await using _ = await startForwarder(suite.lab, 53, suite.other);
    const files = suite.files({ ...WORK, "config.toml": config + GROUPS, "resolv.conf": resolvConf });
    const program = [
      "unshare",
      "-m",
      "sh",
      "-c",
      `mount --bind ${files.file("resolv.conf")} /etc/resolv.conf && exec "$@"`,
      "-",
      BINARY,
    ];
    await using filter = await suite.router.filter(files, [], { program });
    expect([await ask(`cdn.${BLOCKED}`, OTHER[4]), await ask(BLOCKED, OTHER[4])]).toEqual([status, "NXDOMAIN"]);
    await filter.cli("pause", "1h", "--group", "adults");
    expect(await ask(BLOCKED, OTHER[4])).toBe(status);
  });

  test.each([
    ["this machine", "router", ROUTER[4]],
    ["the LAN", "other", OTHER[4]],
  ])("`allow` holds when unbound on %s asks for the CNAME's target apart", async (_title, host, at) => {
    await using _ = await startUnbound(suite.lab, suite[host]);
    await using filter = await suite.filter({ "config.toml": `[filter]\nresolvers = ["${OTHER[4]}"]\n` }, [
      "--workers",
      "2",
    ]);
    await filter.cli("allow", "shop.example");
    expect((await dig(suite.client, "shop.example", { at })).text).toMatch(
      /shop\.blocked\.example\.\s+\d+\s+IN\s+A\s+198\.51\.100\.2/,
    );
    expect([await ask(`shop.${BLOCKED}`, at), await ask("alias.example", at)]).toEqual(["NXDOMAIN", "NXDOMAIN"]);
    await filter.cli("forget", "shop.example");
    expect(await ask(`shop.${BLOCKED}`, undefined, suite[host])).toBe("NXDOMAIN");
  });
});

describeWith([...LAB, "ethtool"], "DNS answers that offload has joined into one packet", () => {
  const suite = useLab(async (suite) => {
    suite.daemon = await suite.filter();
  });
  const PAIRS = [
    [ALLOWED, ALLOWED],
    [ALLOWED, BLOCKED],
    [BLOCKED, ALLOWED],
    [BLOCKED, BLOCKED],
  ];
  const answerTo = (name, id) => dnsMessage(name, { id, answers: [dnsRecord(name, 1, Buffer.of(198, 51, 100, 2))] });
  const expectVerdicts = async (send) => {
    using resolver = suite.server.socket("udp", SECOND_SERVER[4]).bind(SECOND_SERVER[4], 53);
    /** Returns whether the two were joined: queued as one, and then each apart. */
    const exchange = async (names) => {
      using asker = await suite.client.connect(SECOND_SERVER[4], 53, "udp");
      asker.send(dnsMessage(names[0]));
      await resolver.receive();
      const answers = names.map(answerTo);
      const received = [];
      const queued = await suite.router.countQueued(async () => {
        send(resolver, answers);
        received.push(await asker.receive(), await asker.receive());
      });
      expect(received.map((answer) => answer[3] & 15)).toEqual(names.map((name) => (name === BLOCKED ? 3 : 0)));
      for (const [id, name] of names.entries()) if (name === ALLOWED) expect(received[id]).toEqual(answers[id]);
      return queued === 3;
    };
    for (const names of PAIRS) await until("two answers to be joined", () => exchange(names));
  };

  test("each gets its own verdict, when the sender has joined them", () =>
    expectVerdicts((resolver, answers) =>
      resolver.set("segment", answers[0].length).send(bytes(...answers), resolver.peer),
    ));

  test.each(["rx-udp-gro-forwarding", "rx-gro-list"])("and when the router has, with %s", async (feature) => {
    await suite.server.sh("ethtool -K eth0 tso off tx-udp-segmentation off");
    // The time-out stands in for a card's coalescing of interrupts.
    await using _ = await suite.router.during(
      `ethtool -K wan gro on ${feature} on
       unshare -m sh -c 'mount -t sysfs sysfs /sys; echo 200000000 > /sys/class/net/wan/gro_flush_timeout'`,
      `ethtool -K wan gro off ${feature} off`,
    );
    await expectVerdicts((resolver, answers) => {
      for (const answer of answers) resolver.send(answer, resolver.peer);
    });
  });
});
