import { expect, test } from "bun:test";
import { Lab, SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, until } from "../support/programs.ts";
import { bytes, httpRequest, split, tlsHello } from "../support/wire.ts";

const counted = async (host, table) => Number(/packets (\d+)/.exec(await host.sh(`nft list table inet ${table}`))[1]);

describeWith(LAB, "firewall rules", () => {
  const suite = useLab(({ lab }) => startWeb(lab));
  const verdicts = async (host = suite.client, seconds = 5) => [
    await visit(host, `https://${BLOCKED}/`, { seconds }),
    await visit(host, `https://${ALLOWED}/`, { seconds }),
  ];
  /** Rules of the owner's, for the length of a test. */
  const owners = async (add, remove) => {
    await suite.router.sh(add);
    return { [Symbol.asyncDispose]: () => suite.router.sh(remove) };
  };
  const ownersTable = (chain) =>
    owners(`nft 'table inet owner { chain c { ${chain}; }; }'`, "nft delete table inet owner");

  test.each(["SIGTERM", "SIGINT"])("%s leaves the ruleset as it was found", async (signal) => {
    const before = await suite.router.ruleset();
    const filter = await suite.filter();
    expect(await suite.router.ruleset()).not.toBe(before);
    expect(await filter.stop(signal)).toBe(0);
    expect(await suite.router.ruleset()).toBe(before);
    expect(await visit(suite.client, `http://${BLOCKED}/`)).toBe("served");
  });

  test("--action drop is silent", async () => {
    await using _ = await suite.filter({}, ["--action", "drop"]);
    const { near, far } = await suite.lab.pair();
    near.send(httpRequest(BLOCKED));
    expect(await Promise.all([near.receive(700), far.receive(700)])).toEqual(["TIMEOUT", "TIMEOUT"]);
    expect(await visit(suite.client, `http://${ALLOWED}/`)).toBe("served");
  });

  test("kill -9: traffic flows, a restart doubles no rule, and open connections keep their verdicts", async () => {
    const first = await suite.filter({}, ["--action", "drop"]);
    const rules = await suite.router.ruleset();
    const [allowed, blocked] = [await suite.lab.pair(), await suite.lab.pair()];
    allowed.near.send(httpRequest(ALLOWED));
    blocked.near.send(tlsHello(BLOCKED));
    expect(await allowed.far.receive()).toEqual(httpRequest(ALLOWED));
    await first.says(/blocked tls/);
    await first.stop("SIGKILL");
    expect(await verdicts()).toEqual(["served", "served"]);

    await using _ = await suite.filter({}, ["--action", "drop"]);
    expect(await suite.router.ruleset()).toBe(rules);
    allowed.near.send(httpRequest(ALLOWED, "/again"));
    expect(await allowed.far.receive()).toEqual(httpRequest(ALLOWED, "/again"));
    allowed.near.send(httpRequest(BLOCKED));
    expect(await Promise.all([blocked.far.receive(1000), allowed.far.receive(1000)])).toEqual(["TIMEOUT", "TIMEOUT"]);
  });

  test("--fail-closed stops new connections, and only those, when the daemon dies", async () => {
    const filter = await suite.filter({}, ["--fail-closed"]);
    const { near, far } = await suite.lab.pair();
    near.send(tlsHello(ALLOWED));
    await far.receive();
    await filter.stop("SIGKILL");
    expect(await suite.client.socket("tcp", SERVER[4]).connect(SERVER[4], 443, 300)).toBe("TIMEOUT");
    near.send(bytes("more"));
    expect(String(await far.receive())).toBe("more");
    await using _ = await suite.filter({}, ["--fail-closed"]);
    expect(await verdicts()).toEqual(["reset", "served"]);
  });

  test("SIGHUP takes up new lists, and keeps the old ones if the new ones fail", async () => {
    await using filter = await suite.filter();
    filter.scratch.write("blocked/ads.acl", `.${ALLOWED}\n`);
    await filter.reload();
    expect(await verdicts()).toEqual(["served", "reset"]);
    filter.scratch.write("blocked/ads.acl", "<!DOCTYPE html><title>404</title>");
    await filter.reload();
    expect(filter.output).toMatch(/error: the reload failed.*ads\.acl: it is an HTML page/);
    expect(await verdicts()).toEqual(["served", "reset"]);
    expect(await filter.status()).toMatchObject({ state: "filtering", reloadFailures: 1 });
  });

  test("a second daemon is refused, and the first goes on", async () => {
    await using filter = await suite.filter();
    for (const words of [[], ["--queue", "5"]]) {
      const second = await suite.router.run([BINARY, "run", ...words, ...suite.files().flags]);
      expect(second).toMatchObject({
        code: 2,
        stderr: expect.stringContaining(`queue 99 is already bound by process ${filter.pid}`),
      });
    }
    expect(await verdicts()).toEqual(["reset", "served"]);
  });

  test("without root it says so", async () => {
    const result = await suite.router.run([
      "setpriv",
      "--bounding-set=-net_admin",
      BINARY,
      "run",
      ...suite.files().flags,
    ]);
    expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining("needs root") });
  });

  test("the owner's filter still stops what we allow", async () => {
    await using _ = await suite.filter();
    const rule = "FORWARD -p tcp --dport 80 -m length --length 100: -j REJECT --reject-with tcp-reset";
    await using _rule = await owners(`iptables -A ${rule}`, `iptables -D ${rule}`);
    expect(await visit(suite.client, `http://${ALLOWED}/`)).toBe("reset");
    expect(await visit(suite.client, `http://${ALLOWED}:8080/`)).toBe("served");
  });

  test("the owner's marks are kept, and ours are gone from the packet", async () => {
    const mark = "FORWARD -p tcp -j MARK --set-xmark 0x80000011/0xf00000ff";
    await using _marks = await owners(
      `iptables -t mangle -A ${mark}; iptables -t mangle -A FORWARD -j CONNMARK --set-xmark 0x200/0xff00`,
      "iptables -t mangle -F FORWARD",
    );
    await using _wrong = await ownersTable(
      "type filter hook postrouting priority 0; meta l4proto tcp iif lan0 meta mark != 0x80000011 counter",
    );
    await using _ = await suite.filter();
    expect(await verdicts()).toEqual(["reset", "served"]);
    const { near, far } = await suite.lab.pair(suite.client, { port: 9100 });
    near.send(tlsHello(ALLOWED));
    await far.receive();
    expect(await counted(suite.router, "owner")).toBe(0);
    expect(suite.router.proc("nf_conntrack")).toMatch(new RegExp(`dport=9100 .*mark=${0x02000200} `));
  });

  test("mark_mask moves our bits", async () => {
    await using _ = await suite.filter({ "config.toml": "[filter]\nmark_mask = 0xe0000000\n" });
    expect(await verdicts()).toEqual(["reset", "served"]);
    expect(await suite.router.ruleset()).not.toMatch(/0x0?7000000\b/);
    expect(suite.router.proc("nf_conntrack")).toContain(`mark=${0x40000000} `);
  });

  test("a local packet keeps its route under a rule that compares the whole mark, as wg-quick's does", async () => {
    const add = `ip route add blackhole ${SERVER[4]} table 51820; ip rule add not fwmark 51820 table 51820 pref 100`;
    await using _rule = await owners(add, "ip rule del pref 100; ip route flush table 51820");
    await using _ = await suite.filter();
    const { near, far } = await suite.lab.pair(suite.router, { prepare: (socket) => socket.set("mark", 51820) });
    near.send(tlsHello(ALLOWED));
    expect(await far.receive()).toEqual(tlsHello(ALLOWED));
    expect(near.retransmissions).toBe(0);
    const more = async () => expect([near.send(bytes("more")), String(await far.receive())]).toEqual([4, "more"]);
    expect(await suite.router.countQueued(more)).toBe(0);

    const blocked = await suite.lab.pair(suite.router, { prepare: (socket) => socket.set("mark", 51820) });
    blocked.near.send(tlsHello(BLOCKED));
    expect(await blocked.near.receive()).toBe("ECONNRESET");
  });

  test.each([
    ["connection marks", "type filter hook prerouting priority -150; ct mark set 0"],
    ["packet marks, before we act on them", "type filter hook forward priority -109; meta mark set 0"],
  ])("when another program wipes %s, a blocked connection stays blocked", async (_what, chain) => {
    await using _ = await suite.filter({}, ["--action", "drop"]);
    await using _wipe = await ownersTable(chain);
    const { near, far } = await suite.lab.pair();
    const [first, second] = split(tlsHello(BLOCKED, { before: 1500 }), [1000]);
    near.send(first.data);
    expect(await far.receive()).toEqual(first.data);
    near.send(second.data);
    await until("retransmissions", () => near.retransmissions >= 2);
    expect(await far.receive(100)).toBe("TIMEOUT");
    expect(await visit(suite.client, `https://${ALLOWED}/`)).toBe("served");
  });

  test.each([
    ["prerouting", "client"],
    ["output", "router"],
  ])("a rule in %s that restores the whole connection mark leaves policy routing as it was", async (hook, from) => {
    const chain = hook.toUpperCase();
    await using _rules = await owners(
      `iptables -t mangle -A ${chain} -j CONNMARK --restore-mark
       iptables -t mangle -A ${chain} -m mark ! --mark 0 -j ACCEPT
       iptables -t mangle -A ${chain} -p tcp --dport 9200 -j MARK --set-mark 1
       iptables -t mangle -A ${chain} -j CONNMARK --save-mark
       ip rule add fwmark 1 lookup main pref 100; ip rule add fwmark 1/1 lookup 7 pref 101
       ip route add default dev lan1 table 7`,
      `iptables -t mangle -F ${chain}; ip rule del pref 100; ip rule del pref 101; ip route flush table 7`,
    );
    await using _ = await suite.filter();
    const { near, far } = await suite.lab.pair(suite[from], { port: 9200 });
    for (const data of [tlsHello(ALLOWED), bytes("more")]) {
      near.send(data);
      expect(await far.receive()).toEqual(data);
    }
    expect(near.retransmissions).toBe(0);
  });

  test("a connection that is redirected to a proxy on this machine is judged as its client's", async () => {
    await using _table = await ownersTable("type nat hook prerouting priority -100; tcp dport 9300 redirect to :9301");
    await using filter = await suite.filter();
    using _proxy = suite.router.socket("tcp", SERVER[4]).bind("0.0.0.0", 9301).listen();
    const near = await suite.client.connect(SERVER[4], 9300);
    near.send(httpRequest(BLOCKED));
    expect(await near.receive()).toBe("ECONNRESET");
    await filter.says(/blocked http blocked\.example from 192\.0\.2\.2/);
  });

  test("with iptables, the owner's rules cannot hide packets from us, nor ours from theirs", async () => {
    await using filter = await suite.filter({}, ["--firewall", "iptables"]);
    await using _rules = await owners(
      "iptables -I FORWARD -j ACCEPT; iptables -t mangle -A FORWARD -j MARK --set-xmark 1/1",
      "iptables -F FORWARD; iptables -t mangle -F FORWARD",
    );
    await filter.says(/back in place/);
    await until("our jumps", async () =>
      /BLOCKDOMAINS_FORWARD\n.*\n-A FORWARD -j BLOCKDOMAINS_APPLY\n/.test(
        await suite.router.sh("iptables -t mangle -S FORWARD; iptables -S FORWARD"),
      ),
    );
    expect(await verdicts()).toEqual(["reset", "served"]);

    await suite.router.sh("iptables -t mangle -I FORWARD -p tcp -j ACCEPT");
    await filter.says(/would let packets pass our chain/);
    expect(await verdicts()).toEqual(["reset", "served"]);
    await filter.stop();
    expect(await suite.router.ruleset()).not.toContain("BLOCKDOMAINS");
  });

  test("a flushed ruleset is put back", async () => {
    await using filter = await suite.filter();
    await suite.router.sh("nft flush ruleset");
    await filter.says(/back in place/);
    await suite.lab.masquerade();
    expect(await verdicts()).toEqual(["reset", "served"]);
    expect((await filter.status()).ruleRestorations).toBe(1);
  });

  test("several workers share the connections", async () => {
    await using filter = await suite.filter({}, ["--workers", "2", "--queue", "200"]);
    expect(suite.router.queues.map(({ number }) => number).sort()).toEqual([200, 201]);
    await suite.client.sh(`for n in $(seq 20 43); do echo address add 192.0.2.$n/25 dev eth0; done | ip -batch -`);
    for (let host = 20; host < 44; host++) {
      const { near } = await suite.lab.pair(suite.client, { prepare: (socket) => socket.bind(`192.0.2.${host}`, 0) });
      near.send(httpRequest(BLOCKED));
      expect(await near.receive()).toBe("ECONNRESET");
    }
    expect(suite.router.queues.every(({ total }) => total > 0)).toBe(true);
    expect((await filter.status()).verdicts.http.blocked).toBe(24);
  });

  test("iptables-legacy works too, and its flush is noticed", async () => {
    await using lab = await Lab.create();
    const tools =
      'for t in iptables ip6tables; do for s in "" -save -restore; do ln -s "$(command -v xtables-legacy-multi)" "$t$s"; done; done';
    await lab.router.sh(tools, { cwd: lab.scratch.path });
    await using filter = await lab.router.filter(suite.files(), ["--firewall", "iptables"], {
      env: { PATH: `${lab.scratch.path}:${process.env.PATH}` },
    });
    await lab.router.sh("iptables-legacy -t mangle -F");
    await filter.says(/back in place/);
    const { near } = await lab.pair();
    near.send(httpRequest(BLOCKED));
    expect(await near.receive()).toBe("ECONNRESET");
    await filter.stop();
    expect(await lab.router.sh("iptables-legacy-save; ip6tables-legacy-save")).not.toContain("BLOCKDOMAINS");
  });
});
