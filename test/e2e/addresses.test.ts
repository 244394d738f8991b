import { expect, test } from "bun:test";
import { CLIENT, OTHER, ROUTER, SECOND_SERVER, SERVER } from "../lab/lab.ts";
import { ALLOWED, startWeb, visit } from "../lab/servers.ts";
import { Stream } from "../lab/stream.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, until } from "../support/programs.ts";

describeWith(LAB, "addresses and bans", () => {
  const suite = useLab(({ lab }) =>
    Promise.all([lab.server, lab.router, lab.client].map((host) => startWeb(lab, { host }))),
  );
  const reach = (host, address) => host.socket("tcp", address).connect(address, 80, 300);

  test("addresses and prefixes in a list refuse connections to them, and the table goes with the daemon", async () => {
    const before = await suite.router.ruleset();
    const filter = await suite.filter({
      "blocked/bad.txt": `${SECOND_SERVER[4]}\n198.51.100.3/32 ; again\n2001:db8:2::3/128\n203.0.113.0/24\n203.0.113.9\n`,
    });
    for (const host of [suite.client, suite.router]) {
      for (const family of [4, 6])
        expect([await reach(host, SECOND_SERVER[family]), await reach(host, SERVER[family])]).toEqual([
          "ECONNREFUSED",
          "OK",
        ]);
    }
    expect((await filter.cli("check", "--json", "203.0.113.7")).rows()).toMatchObject([
      { verdict: "blocked", rule: "203.0.113.0/24", line: 4 },
    ]);
    await filter.cli("pause", "1h");
    expect(await reach(suite.client, SECOND_SERVER[4])).toBe("OK");
    await filter.cli("resume");
    await suite.router.sh("nft delete table inet blockdomains_addresses");
    await filter.says(/rules for addresses were removed/);
    expect(await reach(suite.client, SECOND_SERVER[4])).toBe("ECONNREFUSED");
    await filter.stop();
    expect(await suite.router.ruleset()).toBe(before);
  });

  test("a list of addresses follows its group, and an allow list beats it", async () => {
    const config = `[groups.kids]\nclients = ["${CLIENT.mac}"]\n[lists.games]\nsource = "games"\ngroups = ["kids"]\n[lists.ok]\nsource = "ok"\naction = "allow"\n`;
    await using _ = await suite.filter({ "config.toml": config, games: "198.51.100.0/24\n", ok: `${SERVER[4]}\n` });
    const results = [
      await reach(suite.client, SECOND_SERVER[4]),
      await reach(suite.other, SECOND_SERVER[4]),
      await reach(suite.client, SERVER[4]),
    ];
    expect(results).toEqual(["ECONNREFUSED", "OK", "OK"]);
  });

  test("a list that covers the LAN, the router and loopback locks nobody out", async () => {
    await using filter = await suite.filter({
      "blocked/bogons.txt": "127.0.0.0/8\n192.0.0.0/8\n2001:db8:1::/48\nfe80::/16\n198.51.100.1\n0.0.0.0/0\n",
    });
    await suite.router.sh("ip neighbour flush all");
    for (const family of [4, 6]) {
      const paths = [
        [suite.client, ROUTER[family]],
        [suite.client, SERVER[family]],
        [suite.router, CLIENT[family]],
        [suite.other, CLIENT[family]],
      ];
      for (const [host, address] of paths) expect(await visit(host, `http://${ALLOWED}/`, { address })).toBe("served");
    }
    expect(await reach(suite.router, "127.0.0.1")).toBe("OK");
    expect(await filter.cli("check", CLIENT[4])).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("never blocked"),
    });
  });

  test("a ban stops traffic both ways, open connections too, and outlasts a restart", async () => {
    const files = suite.files();
    const first = await suite.router.filter(files);
    const [stream, spared] = [
      await Stream.open(suite.lab, suite.client, "udp", ""),
      await Stream.open(suite.lab, suite.client, "tls", ALLOWED, 4, SECOND_SERVER[4]),
    ];
    expect((await first.cli("ban", SERVER[4], "--for", "2h", "--reason", "scans \x1b[2J")).stdout).toBe(
      `banned ${SERVER[4]} for 2h\n`,
    );
    expect([await stream.step(200), await spared.step()]).toEqual(["TIMEOUT", "flows"]);
    stream.far.send(Buffer.from("inbound"), stream.peer);
    expect(await stream.near.receive(200)).toBe("TIMEOUT");
    await first.stop();

    await using filter = await suite.router.filter(files);
    const inbound = suite.server.socket("tcp", SERVER[4]).bind(SERVER[4], 0);
    expect([
      await reach(suite.client, SERVER[4]),
      await reach(suite.router, SERVER[4]),
      await inbound.connect(ROUTER.wan, 80, 300),
    ]).toEqual(Array(3).fill("TIMEOUT"));
    expect((await filter.cli("bans")).stdout).toMatch(/198\.51\.100\.2 +(2h|1h59m) +1 +scans \\u001b\[2J/);
    await filter.cli("unban", SERVER[4]);
    expect(await reach(suite.client, SERVER[4])).toBe("OK");
  });

  test("a ban ends by itself, and the next is longer", async () => {
    await using filter = await suite.filter();
    const lengthOf = ({ since, until: end }) => Math.round((Date.parse(end) - Date.parse(since)) / 1000);
    const seconds = process.env.BLOCKDOMAINS_VM ? 8 : 2;
    const ban = async () => (await filter.cli("ban", OTHER[6], "--for", `${seconds}s`, "--json")).rows()[0];
    expect(lengthOf(await ban())).toBe(seconds);
    expect(await reach(suite.other, ROUTER[6])).toBe("TIMEOUT");
    await until("the ban to end", async () => (await reach(suite.other, ROUTER[6])) === "OK");
    expect(lengthOf(await ban())).toBe(2 * seconds);
  });

  test("the never-ban list protects loopback, the router and what the owner adds", async () => {
    await using filter = await suite.filter({ "config.toml": `[bans]\nnever = ["${SERVER[4]}"]\n` });
    for (const address of ["127.0.0.2", "::1", ROUTER[4], "192.0.2.0/24", "0.0.0.0/0", SERVER[4]]) {
      expect(await filter.cli("ban", address)).toMatchObject({
        code: 2,
        stderr: expect.stringContaining("never-ban list"),
      });
    }
    expect((await filter.cli("ban", "198.51.100.2/31")).code).toBe(0);
    expect([await reach(suite.client, SERVER[4]), await reach(suite.client, SECOND_SERVER[4])]).toEqual([
      "OK",
      "TIMEOUT",
    ]);
  });

  test("ban --match bans on the last strike, once, and never the router", async () => {
    await using filter = await suite.filter();
    const lines = [...Array(7).fill(SECOND_SERVER[4]), ...Array(2).fill(SERVER[4]), ...Array(3).fill(ROUTER[4])].map(
      (address) => `sshd: Failed password for root from ${address} port 22\n`,
    );
    const command = [
      BINARY,
      "ban",
      "--match",
      "Failed password .* from <HOST> port",
      "--strikes",
      "3",
      ...filter.scratch.flags,
    ];
    expect(await suite.router.run(command, { input: lines.join("") })).toMatchObject({
      code: 0,
      stdout: `banned ${SECOND_SERVER[4]} for 1h\n`,
      stderr: expect.stringContaining("never-ban"),
    });
    expect([await reach(suite.client, SECOND_SERVER[4]), await reach(suite.client, SERVER[4])]).toEqual([
      "TIMEOUT",
      "OK",
    ]);
  });
});
