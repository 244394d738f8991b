import { expect, test } from "bun:test";
import { Lab, SERVER } from "../lab/lab.ts";
import { ALLOWED, answer, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY } from "../support/programs.ts";
import { bytes, httpRequest, tlsHello } from "../support/wire.ts";

describeWith(LAB, "firewall rules", () => {
  const suite = useLab(({ lab }) => startWeb(lab));
  const verdicts = async (host = suite.client, seconds = 5) => [
    await visit(host, `https://${BLOCKED}/`, { seconds }),
    await visit(host, `https://${ALLOWED}/`, { seconds }),
  ];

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
    await answer({ near, far });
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

  test("a start that fails on a list leaves no rule", async () => {
    const before = await suite.router.ruleset();
    const files = suite.files({ "page.acl": "<html>" });
    const result = await suite.router.run([BINARY, "run", files.file("page.acl"), ...files.flags]);
    expect([result.code, result.stderr, await suite.router.ruleset()]).toEqual([
      2,
      expect.stringContaining("HTML"),
      before,
    ]);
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
    await using _rule = await suite.router.during(`iptables -A ${rule}`, `iptables -D ${rule}`);
    expect(await visit(suite.client, `http://${ALLOWED}/`)).toBe("reset");
    expect(await visit(suite.client, `http://${ALLOWED}:8080/`)).toBe("served");
  });

  test("with iptables, the owner's rules still count, and one that hides packets from us is pointed out", async () => {
    await using filter = await suite.filter({}, ["--firewall", "iptables"]);
    await using _rules = await suite.router.during(
      `iptables -I FORWARD -j ACCEPT; iptables -t mangle -I FORWARD -j ACCEPT
       iptables -t security -A FORWARD -p tcp --dport 8443 -m length --length 100: -j DROP`,
      "for table in filter mangle security; do iptables -t $table -F FORWARD; done",
    );
    await filter.says(/back in place/);
    expect(await suite.router.sh("iptables -t security -S FORWARD")).toEndWith("-j BLOCKDOMAINS_FORWARD\n");
    expect(await verdicts()).toEqual(["reset", "served"]);
    expect(await visit(suite.client, `https://${ALLOWED}:8443/`, { seconds: 0.5 })).toBe("timeout");

    await suite.router.sh("iptables -t security -I FORWARD -p tcp -j ACCEPT");
    await filter.says(/-t security -A FORWARD -p tcp -j ACCEPT" lets packets pass our chain/);
    expect(await filter.doctor()).toEqual({ code: 0, rules: expect.stringContaining("lets packets pass our chain") });
    await filter.stop();
    expect(await suite.router.ruleset()).not.toMatch(/blockdomains/i);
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
    await lab.router.sh("iptables-legacy -t security -F");
    await filter.says(/back in place/);
    const { near } = await lab.pair();
    near.send(httpRequest(BLOCKED));
    expect(await near.receive()).toBe("ECONNRESET");
    await filter.stop();
    expect(await lab.router.sh("iptables-legacy-save; ip6tables-legacy-save")).not.toMatch(/blockdomains/i);
  });
});
