import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { guardCommand } from "../../src/firewall/flowtables.ts";
import { LABEL_BITS } from "../../src/firewall/state-bits.ts";
import { CLIENT, SECOND_SERVER, SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, startResolver, startWeb, visit } from "../lab/servers.ts";
import { Stream } from "../lab/stream.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { RELEASED, ROOT, until } from "../support/programs.ts";
import { bytes, clientHello, cryptoFrame, dnsMessage, quicFlight, quicInitial } from "../support/wire.ts";

/** The parts of fw4's ruleset that bear on us, in its order: it empties its own table, and includes come last. */
const fw4 = (include) => `
table inet fw4
flush table inet fw4
table inet fw4 {
  flowtable ft { hook ingress priority 0; devices = { lan0, lan1, wan }; counter; }
  chain input {
    type filter hook input priority filter; policy drop;
    iifname { "lo", "lan0", "lan1" } accept
    ct state vmap { established : accept, related : accept, invalid : drop }
    meta l4proto ipv6-icmp accept
    meta l4proto tcp reject with tcp reset
  }
  chain forward {
    type filter hook forward priority filter; policy drop;
    meta l4proto { tcp, udp } flow offload @ft
    ct state vmap { established : accept, related : accept, invalid : drop }
    iifname "lan*" oifname "wan" accept
  }
  chain srcnat {
    type nat hook postrouting priority srcnat; policy accept;
    oifname "wan" meta nfproto ipv4 masquerade
  }
}
${include}
`;

/** The first release's include, which owners still have on disk; and the line that `install` writes where there are labels. */
const GUARDS = {
  mark: `include "${ROOT}/.cache/released/dist/openwrt/90-blockdomains.nft"`,
  label: guardCommand("inet fw4 forward", LABEL_BITS),
};

for (const [field, guard] of Object.entries(GUARDS))
  describeWith([...LAB, "vm", RELEASED], `flow offloading, with the guard for ${field}s`, () => {
    const suite = useLab(
      async ({ lab, router }) => {
        await Promise.all([startWeb(lab), startResolver(lab), router.nft(fw4(guard))]);
        suite.daemon = await suite.filter();
      },
      { masquerade: false },
    );
    const isOffloaded = ({ port }) =>
      new RegExp(`dport=${port} .*\\[OFFLOAD\\]`).test(suite.router.proc("nf_conntrack"));
    const open = async (...details) => {
      const stream = await Stream.open(suite.lab, suite.client, ...details);
      await stream.step();
      stream.offloaded = isOffloaded(stream);
      return stream;
    };
    const blocksAndOffloads = async () => {
      expect((await suite.daemon.status()).connectionState.field).toBe(field);
      expect([
        await visit(suite.client, `https://${BLOCKED}/`),
        await visit(suite.client, `http://${BLOCKED}/`, { address: SERVER[6] }),
      ]).toEqual(["reset", "reset"]);
      const streams = [
        await open("tls", ALLOWED),
        await open("tls", ALLOWED, 6),
        await open("quic", ALLOWED),
        await open("udp"),
        await open("http", ALLOWED),
      ];
      expect(streams.map(({ offloaded }) => offloaded)).toEqual([true, true, true, true, false]);
    };

    test("blocking works, and decided flows and those that we never judge are offloaded", blocksAndOffloads);

    test("a QUIC hello whose second half comes after the server's first answer is still read", async () => {
      const far = suite.server.socket("udp", SERVER[4]).bind(SERVER[4], 7200);
      const near = await suite.client.connect(SERVER[4], 7200, "udp");
      const [first, second] = quicFlight(BLOCKED);
      near.send(first);
      await far.receive();
      far.send(bytes(first.subarray(0, 5), randomBytes(60)), far.peer);
      await near.receive();
      near.send(second);
      expect(await near.receive()).toBe("ECONNREFUSED");
    });

    test("a blocked hello on a flow that the firewall has just offloaded is blocked again", async () => {
      const { near, far } = await suite.lab.udpPair();
      near.send(bytes("\x01 anything"));
      await far.receive();
      for (let attempt = 0; attempt < 3; attempt++) {
        near.send(quicInitial(cryptoFrame(0, clientHello(BLOCKED))));
        expect(await near.receive()).toBe("ECONNREFUSED");
      }
    });

    test("later DNS queries on one socket are still judged", async () => {
      const socket = await suite.client.connect(SERVER[4], 53, "udp");
      const codes = [];
      for (const name of [ALLOWED, ALLOWED, BLOCKED])
        codes.push(socket.send(dnsMessage(name)) && (await socket.receive())[3] & 15);
      expect(codes).toEqual([0, 0, 3]);
    });

    test("so are two queries that leave one socket before any answer, as glibc's do", async () => {
      const far = suite.server.socket("udp", SECOND_SERVER[6]).set("reuse", 1).bind(SECOND_SERVER[6], 53);
      const near = await suite.client.connect(SECOND_SERVER[6], 53, "udp");
      for (const type of [1, 28]) near.send(dnsMessage(BLOCKED, { id: type, type }));
      await far.receive();
      await far.receive();
      for (const type of [1, 28]) {
        far.send(dnsMessage(BLOCKED, { id: type, type, answers: [] }), far.peer);
        expect((await near.receive())[3] & 15).toBe(3);
      }
    });

    test("offloaded connections are cut by a block, a ban and a listed address, and others go on", async () => {
      const doomed = [
        await open("tls", "video.example"),
        await open("tls", "video.example", 6),
        await open("quic", "video.example"),
      ];
      const [banned, listed, spared] = [
        await open("udp", "", 4, SECOND_SERVER[4]),
        await open("tls", ALLOWED, 6, SECOND_SERVER[6]),
        await open("tls", ALLOWED),
      ];
      expect([...doomed, banned, listed, spared].map(isOffloaded)).toEqual(Array(6).fill(true));
      await suite.daemon.cli("block", "video.example");
      const asked = performance.now();
      expect(await Promise.all(doomed.map((stream) => stream.untilCut()))).toEqual([
        "ECONNRESET",
        "ECONNRESET",
        "ECONNREFUSED",
      ]);
      console.log(`cut ${Math.round(performance.now() - asked)} ms after the command returned`);

      await suite.daemon.cli("ban", SECOND_SERVER[4]);
      await until("the ban", async () => (await banned.step(200)) === "TIMEOUT");
      suite.daemon.scratch.write("blocked/addresses.txt", `${SECOND_SERVER[6]}\n`);
      await suite.daemon.reload();
      expect(await listed.untilCut()).toBe("ECONNRESET");
      expect([await spared.step(), isOffloaded(spared)]).toEqual(["flows", true]);
    });

    test("offline stops offloaded connections, named or not, and leaves another device's alone", async () => {
      const streams = [await open("tls", ALLOWED, 6), await open("quic", ALLOWED), await open("udp")];
      const spared = await Stream.open(suite.lab, suite.other, "udp");
      await spared.step();
      expect([...streams, spared].map(isOffloaded)).toEqual(Array(4).fill(true));
      await suite.daemon.cli("offline", CLIENT.mac);
      const asked = performance.now();
      expect(await Promise.all(streams.map((stream) => stream.untilCut()))).not.toContain("flows");
      console.log(`offline ${Math.round(performance.now() - asked)} ms after the command returned`);
      expect([await spared.step(), isOffloaded(spared)]).toEqual(["flows", true]);
      await suite.daemon.cli("online", CLIENT.mac);
    });

    test("a QUIC hello that follows decoys which are no QUIC is still read", async () => {
      using far = suite.server.socket("udp", SERVER[4]).bind(SERVER[4], 443);
      using near = await suite.client.connect(SERVER[4], 443, "udp");
      for (let decoys = 0; decoys < 3; decoys++) {
        near.send(Buffer.alloc(64));
        await far.receive();
      }
      near.send(quicInitial(cryptoFrame(0, clientHello(BLOCKED))));
      expect(await near.receive()).toBe("ECONNREFUSED");
    });

    test("after the firewall is reloaded", async () => {
      await suite.router.nft(`delete table inet fw4\n${fw4(guard)}`);
      await blocksAndOffloads();
    });

    test("after everything is flushed, and the firewall started again", async () => {
      const from = suite.daemon.output.length;
      await suite.router.nft(`flush ruleset\n${fw4(guard)}`);
      await suite.daemon.says(/firewall rules were removed/, from);
      await blocksAndOffloads();
    });

    test("when the owner changes to the other guard, the state moves with it", async () => {
      const other = field === "mark" ? "label" : "mark";
      const [watched, allowed] = [await open("http", ALLOWED), await open("tls", "moved.example")];
      await suite.router.nft(`delete table inet fw4\n${fw4(GUARDS[other])}`);
      await until("the state to move", async () => (await suite.daemon.status()).connectionState.field === other);
      expect(await suite.daemon.doctor()).toEqual({ code: 0 });
      expect([await visit(suite.client, `https://${BLOCKED}/`), await watched.step(), await allowed.step()]).toEqual([
        "reset",
        "flows",
        "flows",
      ]);
      // An entry that was made while no rule used labels has no room for them, so nothing holds it back.
      expect([isOffloaded(watched), isOffloaded(allowed)]).toEqual([other === "label", true]);
      await suite.daemon.cli("block", "moved.example");
      expect(await allowed.untilCut()).toBe("ECONNRESET");
    });

    test("without a guard a blocked name passes, and the daemon and doctor say why", async () => {
      await suite.router.nft(`delete table inet fw4\n${fw4("")}`);
      await suite.daemon.says(/warning: the chain inet fw4 forward hands connections to a flowtable/);
      expect(await visit(suite.client, `https://${BLOCKED}/`)).toBe("served");
      const { remedy } = (await suite.daemon.cli("doctor", "--json"))
        .rows()
        .find(({ check, result }) => check === "offload" && result === "problem");
      await suite.router.nft(remedy.slice(remedy.indexOf("insert rule")));
      expect(await visit(suite.client, `https://${BLOCKED}/`)).toBe("reset");
    });
  });
