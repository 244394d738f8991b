import { expect, test } from "bun:test";
import { readlinkSync } from "node:fs";
import { SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, Scratch } from "../support/programs.ts";

describeWith(LAB, "users of the C program", () => {
  const suite = useLab(async ({ lab }) => {
    suite.web = await startWeb(lab);
    lab.scratch.write("www/big", Buffer.alloc(20_000_000, "served"));
  });

  test("blockdomains FILE... is fed by their own rule, drops, and touches neither rules nor marks", async () => {
    const client = suite.other;
    using files = new Scratch({ "list.txt": `.${BLOCKED} and a comment\n${ALLOWED}\n0.0.0.0 ${ALLOWED}\n` });
    await client.sh("for tool in iptables ip6tables; do $tool -I OUTPUT -p tcp -j NFQUEUE --queue-num 99; done");
    await client.nft(
      "table inet marks {\n chain c {\n type filter hook postrouting priority 0\n meta l4proto tcp meta mark != 0 counter\n }\n}\n",
    );
    const rules = await client.ruleset();
    await using filter = client.start([BINARY, files.file("list.txt")]);
    await filter.says(/^ready/m);

    expect(await client.sh("cat /proc/sys/net/ipv4/tcp_timestamps")).toBe("1\n");
    const blocked = [`http://${BLOCKED}/`, `https://${BLOCKED}/`].flatMap((url) =>
      [4, 6].map((family) => visit(client, url, { address: SERVER[family], seconds: 1 })),
    );
    expect(await Promise.all(blocked)).toEqual(["timeout", "timeout", "timeout", "timeout"]);
    expect(suite.web.requests()).not.toContain(BLOCKED);
    await filter.says(/blocked tls blocked\.example from 2001:db8:3::2/);

    expect(await visit(client, `https://${ALLOWED}/files/big`, { seconds: 30 })).toBe("served");
    expect(
      await visit(client, `http://${ALLOWED}/`, {
        seconds: 30,
        flags: ["--data-binary", `@${suite.lab.scratch.file("www/big")}`],
      }),
    ).toBe("served");
    expect(filter.isAlive).toBe(true);
    expect(await client.ruleset()).toBe(rules);
    expect(await client.sh("nft list table inet marks")).toContain("packets 0 ");
  });

  test("blockdomainsctl starts, reloads and stops it, with the lists that enable and disable choose", async () => {
    using files = new Scratch({ "acl/ads.acl": `.${BLOCKED}\n` });
    const ctl = (action) => suite.router.run([`${BINARY}ctl`, action, ...files.flags]);
    const blocked = () => visit(suite.client, `http://${BLOCKED}/`);
    const before = await suite.router.ruleset();
    expect((await files.cli(["enable", "ads"])).code).toBe(0);
    expect(readlinkSync(files.file("blocked/ads.acl"))).toBe("../acl/ads.acl");
    try {
      expect(await ctl("start")).toMatchObject({ code: 0, stderr: expect.stringContaining("ready") });
      expect(await blocked()).toBe("reset");
      expect((await ctl("start")).stdout).toContain("is running as process");
      files.write("acl/ads.acl", ".other.example\n");
      expect((await ctl("reload")).code).toBe(0);
      expect(await blocked()).toBe("served");
      expect((await files.cli(["disable", "ads.acl"])).stdout).toBe("disabled ads\n");
      expect(await visit(suite.client, "http://other.example/")).toBe("served");
    } finally {
      expect((await ctl("stop")).stdout).toBe("stopped\n");
    }
    expect(await suite.router.ruleset()).toBe(before);
    expect((await ctl("status")).code).toBe(3);
  });

  test("blockdomainsctl start fails, with the cause, when the daemon does", async () => {
    using files = new Scratch({ "config.toml": "[oops]" });
    const result = await suite.router.run([`${BINARY}ctl`, "start", ...files.flags]);
    expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining("oops is not a known key") });
  });
});
