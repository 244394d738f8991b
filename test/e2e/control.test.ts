import { expect, test } from "bun:test";
import { copyFileSync, statSync } from "node:fs";
import { CLIENT, OTHER, SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, run, until } from "../support/programs.ts";

describeWith(LAB, "the owner's view", () => {
  const suite = useLab(({ lab }) => startWeb(lab));
  const doctor = async (files, prefix = []) => {
    const result = await suite.router.run([...prefix, BINARY, "doctor", "--json", ...files.flags]);
    const found = result.rows().filter((finding) => finding.result !== "ok");
    return {
      code: result.code,
      ...Object.fromEntries(
        found.map(({ check, result, detail, remedy }) => [check, `${result}: ${detail} ${remedy}`]),
      ),
    };
  };

  test("status says what it does, to root alone, and exits 1 once it has stopped", async () => {
    const filter = await suite.filter();
    await visit(suite.client, `https://${BLOCKED}/`);
    await visit(suite.client, `http://${ALLOWED}/`);
    const { code, stdout } = await filter.cli("status");
    expect(code).toBe(0);
    for (const part of [
      /is filtering; up for \d+s/,
      /back end +(nft|iptables), queue 99/,
      /ads: 1 rule, acl format, \d+s old/,
      /tls +1 blocked, 0 allowed/,
      /http +0 blocked, 1 allowed/,
      /0 drops, 0 overflows/,
      /memory +[\d.]+ MB/,
    ]) {
      expect(stdout).toMatch(part);
    }
    expect(statSync(filter.scratch.file("run/control.sock")).mode & 0o777).toBe(0o600);
    copyFileSync(BINARY, filter.scratch.file("copy"));
    const asNobody = (...words) =>
      run([
        "setpriv",
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        filter.scratch.file("copy"),
        ...words,
        ...filter.scratch.flags,
      ]);
    expect(await asNobody("log")).toMatchObject({ code: 2, stderr: expect.stringContaining("only root") });
    await filter.cli("block", "own.example");
    expect((await asNobody("check", "own.example")).code).toBe(1);
    await filter.stop();
    expect(await filter.cli("status")).toMatchObject({ code: 1, stdout: expect.stringContaining("not running") });
  });

  test("log follows and filters, and holds allowed names only when the owner asks", async () => {
    await using filter = await suite.filter();
    await using follower = suite.router.start([BINARY, "log", "-f", "--client", OTHER[4], ...filter.scratch.flags]);
    const names = async (...words) => (await filter.cli("log", "--json", ...words)).rows().map(({ name }) => name);
    await visit(suite.client, `http://a.${BLOCKED}/`);
    await visit(suite.other, `https://b.${BLOCKED}/`);
    await visit(suite.client, `http://${ALLOWED}/`);
    await follower.says(
      /^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d {2}blocked tls b\.blocked\.example from 192\.0\.2\.130: \.blocked\.example in ads, line 2\n$/,
    );
    expect(await names()).toEqual([`a.${BLOCKED}`, `b.${BLOCKED}`]);
    expect(await names("--client", CLIENT.mac)).toEqual([`a.${BLOCKED}`]);
    expect(await names("--name", `B.${BLOCKED}`)).toEqual([`b.${BLOCKED}`]);

    filter.scratch.write("config.toml", "[log]\nallowed = true\nhistory = 2\n");
    await filter.reload();
    await visit(suite.client, `http://${ALLOWED}/`);
    expect(await names()).toEqual([`b.${BLOCKED}`, ALLOWED]);
    expect((await filter.cli("log", "--json", "--verdict", "allowed")).rows()).toMatchObject([
      { protocol: "http", client: CLIENT[4], server: SERVER[4], port: 80 },
    ]);
  });

  test("repeated blocks are summed up in the system log", async () => {
    const filter = await suite.filter();
    for (let count = 0; count < 4; count++) await visit(suite.client, `http://${BLOCKED}/`);
    await filter.stop();
    expect(filter.output.match(/^blocked http.*/gm).map((line) => line.split("line 2")[1])).toEqual([
      "",
      " (3 more times)",
    ]);
  });

  test("the filter fetches a list from a host that is on it, and has it at the next start without a network", async () => {
    const hosts = suite.lab.scratch.write("hosts", `${SERVER[4]} lists.${BLOCKED}\n`);
    const program = ["unshare", "-m", "sh", "-c", `mount --bind ${hosts} /etc/hosts && exec "$@"`, "-", BINARY];
    suite.lab.scratch.write("www/list.txt", `first.example\n${BLOCKED}\n${SERVER[4]}\n`);
    const files = suite.files({
      "config.toml": `[lists.remote]\nsource = "http://lists.${BLOCKED}/files/list.txt"\nrefresh = "2s"\n`,
    });
    const first = await suite.router.filter(files, [], { program });
    await first.says(/list remote was updated: 3 rules/);
    suite.lab.scratch.write("www/list.txt", "second.example\n");
    await first.says(/list remote was updated: 1 rule/);
    files.write("config.toml", `[lists.remote]\nsource = "http://lists.${BLOCKED}/files/list.txt"\n`);
    await first.reload();
    suite.lab.scratch.write("www/list.txt", "third.example\nfourth.example\n");
    expect((await suite.router.run([...program, "update", ...files.flags])).stdout).toBe("remote: updated\n");
    await until(
      "the exemption to end",
      async () => (await visit(suite.router, `http://lists.${BLOCKED}/`)) === "reset",
    );
    expect(await visit(suite.client, "http://third.example/")).toBe("reset");
    await first.stop();

    await using _ = await suite.router.filter(files);
    expect([
      await visit(suite.client, "http://third.example/"),
      await visit(suite.client, "http://first.example/"),
    ]).toEqual(["reset", "served"]);
  });

  test("doctor finds nothing wrong with a healthy filter, and then each thing that is", async () => {
    await using filter = await suite.filter();
    expect(await doctor(filter.scratch)).toEqual({ code: 0 });
    await filter.cli("pause", "1h");
    expect(await doctor(filter.scratch)).toEqual({
      code: 1,
      daemon: expect.stringMatching(/paused.*blockdomains resume/),
    });
    expect(await doctor(suite.files({ "blocked/ads.acl": "no-period.example\n" }))).toEqual({
      code: 1,
      daemon: expect.stringContaining("not running"),
      queue: expect.stringContaining(`taken by process ${filter.pid}`),
      lists: expect.stringContaining("the block lists are empty"),
    });
  });

  test("doctor finds missing rules, privileges and tools, and a broken config", async () => {
    const before = await suite.router.ruleset();
    expect(Object.keys(await doctor(suite.files()))).toEqual(["code", "daemon", "rules"]);
    expect(await suite.router.ruleset()).toBe(before);
    expect((await doctor(suite.files(), ["setpriv", "--bounding-set=-net_admin"])).privileges).toContain("sudo");
    expect((await doctor(suite.files({ "config.toml": "[filtre]\n" }))).config).toContain('Did you mean "filter"?');
    const withoutTools = ["unshare", "-m", "sh", "-c", 'mount -t tmpfs none /usr/sbin && exec "$@"', "-"];
    expect((await doctor(suite.files(), withoutTools)).firewall).toContain("apt-get install nftables");
    await using filter = await suite.filter({}, ["--firewall", "none"]);
    expect(await doctor(filter.scratch)).toEqual({
      code: 1,
      rules: expect.stringContaining("no firewall rule feeds queue 99"),
    });
  });
});
