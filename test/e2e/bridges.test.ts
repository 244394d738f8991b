import { expect, test } from "bun:test";
import { CLIENT, SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, dig, startResolver } from "../lab/servers.ts";
import { Stream } from "../lab/stream.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { must, until } from "../support/programs.ts";
import { dnsMessage, httpRequest, quicFlight, tlsHello } from "../support/wire.ts";

const BRIDGED = { 4: "198.51.100.9", 6: "2001:db8:2::9" };

describeWith(LAB, "a bridge with no address between the client and the server", () => {
  const suite = useLab(
    async ({ router, client }) => {
      if (process.env.BLOCKDOMAINS_VM) await must(["modprobe", "br_netfilter"]);
      await router.sh(`ip link add br0 type bridge
        for port in lan0 wan; do ip address flush dev $port; ip link set $port master br0; done; ip link set br0 up`);
      await client.sh(`ip address add ${BRIDGED[4]}/24 dev eth0; ip address add ${BRIDGED[6]}/64 dev eth0 nodad`);
    },
    { masquerade: false },
  );
  const setSysctls = (calls, tagged) => {
    for (const tool of ["iptables", "ip6tables"]) suite.router.sysctl(`net.bridge.bridge-nf-call-${tool}`, calls);
    suite.router.sysctl("net.bridge.bridge-nf-filter-vlan-tagged", tagged);
  };
  const expectFiltering = async () => {
    for (const family of [4, 6]) {
      const address = SERVER[family];
      for (const protocol of ["tls", "http", "quic"])
        await Stream.open(suite.lab, suite.client, protocol, ALLOWED, family);
      const { near, far } = await suite.lab.pair(suite.client, { address });
      near.send(tlsHello(BLOCKED));
      expect([await near.receive(), await far.receive()]).toEqual(["ECONNRESET", "ECONNRESET"]);
      const quic = await suite.lab.udpPair(suite.client, { address });
      for (const datagram of quicFlight(BLOCKED)) quic.near.send(datagram);
      expect(await quic.near.receive()).toBe("ECONNREFUSED");
    }
  };

  test("status and doctor say what it passes unfiltered, until their remedies are followed", async () => {
    setSysctls(0, 0);
    await using filter = await suite.filter();
    for (const [calls, text] of [
      [0, /bridge br0 passes traffic between its ports unfiltered.*modprobe br_netfilter/],
      [1, /bridge br0 passes frames with a VLAN tag.*filter-vlan-tagged=1/],
    ]) {
      setSysctls(calls, 0);
      const warning = expect.stringMatching(text);
      expect([(await filter.status()).warnings, await filter.doctor()]).toEqual([
        [warning],
        { code: 0, bridge: warning },
      ]);
    }
    setSysctls(1, 1);
    expect([(await filter.status()).warnings, await filter.doctor()]).toEqual([[], { code: 0 }]);
  });

  test("it filters, and a block or a cut resets both ends", async () => {
    await using filter = await suite.filter();
    await expectFiltering();
    const { near, far } = await Stream.open(suite.lab, suite.client, "tls", "video.example");
    await filter.cli("block", "video.example");
    expect([await near.receive(), await far.receive()]).toEqual(["ECONNRESET", "ECONNRESET"]);
  });

  test("`outside` may name one of its ports", async () => {
    await using _ = await suite.filter({ "config.toml": '[filter]\noutside = ["wan"]\n' });
    using listener = suite.client.socket("tcp", BRIDGED[4]).bind(BRIDGED[4], 80).listen();
    (await suite.server.connect(BRIDGED[4], 80)).send(httpRequest(BLOCKED));
    using served = await listener.accept();
    expect(await served.receive()).toEqual(httpRequest(BLOCKED));
    await expectFiltering();
  });

  test("a confined device behind it reaches only what is allowed, also while it is promiscuous", async () => {
    await using _ = await suite.filter({
      "config.toml": `[filter]\nresolvers = ["${SERVER[4]}"]\n[groups.camera]\nclients = ["${CLIENT.mac}"]\nallow_only = true\n[lists.needs]\nsource = "needs.txt"\naction = "allow"\n`,
      "needs.txt": `${ALLOWED}\n`,
    });
    await using _resolver = await startResolver(suite.lab);
    const expectConfined = async () => {
      expect([(await dig(suite.client, ALLOWED)).status, (await dig(suite.client, "video.example")).status]).toEqual([
        "NOERROR",
        "NXDOMAIN",
      ]);
      for (const protocol of ["tls", "quic"]) await Stream.open(suite.lab, suite.client, protocol, ALLOWED);
      const { near } = await suite.lab.pair();
      near.send(tlsHello("video.example"));
      expect(await near.receive()).toBe("ECONNRESET");
    };
    await expectConfined();
    await using _promiscuous = await suite.router.during("ip link set br0 promisc on", "ip link set br0 promisc off");
    await until("the rules for it", async () => (await suite.router.ruleset()).includes("promiscuous"));
    await expectConfined();
  });

  test.each([[[]], [["--fail-closed"]]])("it goes on when tcpdump makes it promiscuous, with %j", async (flags) => {
    await using _ = await suite.filter({ "config.toml": `[groups.kids]\nclients = ["${CLIENT.mac}"]\n` }, flags);
    await using _promiscuous = await suite.router.during("ip link set br0 promisc on", "ip link set br0 promisc off");
    await until("the rules for it", async () => (await suite.router.ruleset()).split("promiscuous").length > 1);
    await expectFiltering();
    using resolver = suite.server.socket("udp", SERVER[4]).bind(SERVER[4], 53);
    const asker = await suite.client.connect(SERVER[4], 53, "udp");
    asker.send(dnsMessage(BLOCKED));
    await resolver.receive();
    resolver.send(dnsMessage(BLOCKED, { answers: [] }), resolver.peer);
    expect((await asker.receive())[3] & 15).toBe(3);
  });
});
