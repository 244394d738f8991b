import { expect, test } from "bun:test";
import { CLIENT, FAR, OTHER, ROUTER, SECOND_SERVER, SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED } from "../lab/servers.ts";
import { LAB, STATES, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { until } from "../support/programs.ts";
import {
  bytes,
  clientHello,
  cryptoFrame,
  dnsMessage,
  httpRequest,
  quicInitial,
  tcpPacket,
  tlsHello,
} from "../support/wire.ts";

const INITIAL = quicInitial(cryptoFrame(0, clientHello(BLOCKED)));

for (const [state, config] of STATES) {
  describeWith(LAB, `whose traffic is judged, with the state in ${state}`, () => {
    const suite = useLab(async (suite) => {
      await suite.router.sh(`ip route add default via ${SERVER[6]}`);
      suite.daemon = await suite.filter({ "config.toml": config, "blocked/addresses.txt": `${SECOND_SERVER[4]}\n` });
    });
    let port = 8000;
    /** What becomes of a listed request from an address of the server's host to one inside. */
    const knock = async (from, to, host = suite.client, via = to) => {
      using listener = host.socket("tcp", to).bind(to, ++port).listen();
      const near = suite.server.socket("tcp", from).bind(from, 0);
      expect(await near.connect(via, port)).toBe("OK");
      using far = await listener.accept();
      near.send(httpRequest(BLOCKED));
      const received = await far.receive();
      return received instanceof Buffer ? "served" : received;
    };
    const reconfigure = (more) => {
      suite.daemon.scratch.write("config.toml", `${config || "[filter]\n"}${more}`);
      return suite.daemon.reload();
    };

    test("a visitor from afar is neither judged nor queued, whatever it asks of the owner's servers", async () => {
      await using _ = await suite.router.ownersTable(
        `chain published {\ntype nat hook prerouting priority -100\niifname wan ip daddr ${ROUTER.wan} dnat ip to ${CLIENT[4]}\n}`,
      );
      const queued = await suite.router.countQueued(async () => {
        expect([await knock(FAR[4], CLIENT[4], suite.client, ROUTER.wan), await knock(FAR[6], CLIENT[6])]).toEqual([
          "served",
          "served",
        ]);
        for (const [host, address] of [
          [suite.client, CLIENT[6]],
          [suite.router, ROUTER[6]],
        ]) {
          using served = host.socket("udp", address).bind(address, 53);
          const visitor = suite.server.socket("udp", FAR[6]).bind(FAR[6], 0);
          visitor.send(INITIAL, [address, 53]);
          expect(await served.receive()).toEqual(INITIAL);
          served.send(dnsMessage(BLOCKED, { answers: [] }), served.peer);
          expect((await visitor.receive())[3] & 15).toBe(0);
        }
      });
      expect(queued).toBe(0);
    });

    test("a neighbour on the uplink is a device, unless `outside` names that link", async () => {
      expect(await knock(SERVER[4], CLIENT[4])).toBe("ECONNRESET");
      await reconfigure('outside = ["wa*"]\n');
      expect(await knock(SERVER[4], CLIENT[4])).toBe("served");
      await reconfigure("outside = []\n");
      expect(await knock(FAR[4], CLIENT[4])).toBe("ECONNRESET");
      await reconfigure("");
    });

    test("the rules follow the default route", async () => {
      const hasUplink = async () => /(-i |iifname ")lan1/.test(await suite.router.ruleset());
      await suite.other.sh("ip address add 198.18.0.9/32 dev eth0");
      await suite.router.sh("ip route add 198.18.0.9 dev lan1");
      const fromBehind = async () => {
        const { near, far } = await suite.lab.pair(suite.other, { prepare: (socket) => socket.bind("198.18.0.9", 0) });
        near.send(tlsHello(BLOCKED));
        return (await far.receive()) instanceof Buffer;
      };
      expect(await fromBehind()).toBe(false);
      {
        await using _ = await suite.router.during(
          `ip route add default via ${OTHER[4]} metric 50`,
          "ip route del default metric 50",
        );
        await until("the new uplink", hasUplink);
        expect(await fromBehind()).toBe(true);
      }
      await until("the old rules", async () => !(await hasUplink()));
      expect((await suite.daemon.status()).ruleRestorations).toBe(0);
    });

    test("what the owner's firewall drops is not queued, logged or answered", async () => {
      const drop = (hook) => `chain ${hook} {\ntype filter hook ${hook} priority 10\nmeta l4proto { tcp, udp } drop\n}`;
      await using _owner = await suite.router.ownersTable(["forward", "input"].map(drop).join("\n"));
      await using answers = await suite.client.ownersTable(
        "chain in {\ntype filter hook input priority 0\nmeta l4proto { tcp, icmp } counter\n}",
      );
      const logged = (await suite.daemon.cli("log")).stdout;
      const queued = await suite.router.countQueued(() => {
        const raw = suite.client.socket("raw", SERVER[4]);
        for (const [to, toPort] of [
          [SERVER[4], 80],
          [ROUTER[4], 53],
          [SECOND_SERVER[4], 80],
        ])
          for (const flags of [0x02, 0x18]) raw.send(tcpPacket(httpRequest(BLOCKED), { to, toPort, flags }), [to, 0]);
        suite.client.socket("udp", SERVER[4]).send(INITIAL, [SERVER[4], 443]);
      });
      expect([queued, (await suite.daemon.cli("log")).stdout, await answers.counted()]).toEqual([0, logged, 0]);
    });

    test.each([
      [
        "TPROXY",
        "filter hook prerouting priority -150\nmeta l4proto { tcp, udp } th dport 9300 tproxy ip to :9301 meta mark set 1",
      ],
      ["REDIRECT", "nat hook prerouting priority -100\nmeta l4proto { tcp, udp } th dport 9300 redirect to :9301"],
    ])("what %s hands to a proxy on this machine is judged as its client's", async (_way, rule) => {
      await using _routes = await suite.router.during(
        "ip rule add fwmark 1 table 100 pref 100; ip route add local default dev lo table 100",
        "ip rule del pref 100; ip route flush table 100",
      );
      await using _table = await suite.router.ownersTable(`chain in {\ntype ${rule}\n}`);
      using listener = suite.router.socket("tcp", SERVER[4]).set("transparent", 1).bind("0.0.0.0", 9301).listen();
      const from = suite.daemon.output.length;
      for (const name of [ALLOWED, `n${++port}.${BLOCKED}`]) {
        const near = await suite.client.connect(SERVER[4], 9300);
        using proxy = await listener.accept();
        near.send(tlsHello(name));
        if (name !== ALLOWED)
          expect([await near.receive(), await proxy.receive()]).toEqual(["ECONNRESET", "ECONNRESET"]);
        else {
          expect(await proxy.receive()).toEqual(tlsHello(name));
          const more = async () =>
            proxy.send(bytes("answer")) && (await near.receive()) && near.send(bytes("more")) && proxy.receive();
          await until("it to be let go", async () => (await suite.router.countQueued(more)) === 0);
        }
      }
      await suite.daemon.says(/blocked tls n\d+\.blocked\.example from 192\.0\.2\.2/, from);

      using udpProxy = suite.router.socket("udp", SERVER[4]).set("transparent", 1).bind("0.0.0.0", 9301);
      const allowed = quicInitial(cryptoFrame(0, clientHello(ALLOWED)));
      for (const initial of [INITIAL, allowed]) (await suite.client.connect(SERVER[4], 9300, "udp")).send(initial);
      expect(await udpProxy.receive()).toEqual(allowed);
    });
  });
}
