import { expect, test } from "bun:test";
import { rmSync } from "node:fs";
import { SECOND_SERVER, SERVER } from "../lab/lab.ts";
import { startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY } from "../support/programs.ts";

describeWith(LAB, "lists in a running daemon", () => {
  const suite = useLab(({ lab }) => startWeb(lab));
  const get = (name, address = SERVER[4]) => visit(suite.client, `http://${name}/`, { address });

  test.each([true, false])(
    "with important = %p, another list's exceptions for a name and an address",
    async (important) => {
      await using filter = await suite.filter({
        "config.toml": `[lists.mine]\nsource = "mine.txt"\nimportant = ${important}\n`,
        "mine.txt": `mine.example\n${SECOND_SERVER[4]}\n`,
        "blocked/theirs.txt": `@@||mine.example^\n@@||${SECOND_SERVER[4]}^\n`,
      });
      const served = [await get("mine.example"), await get("other.example", SECOND_SERVER[4])].map(
        (result) => result === "served",
      );
      const checked = (await filter.cli("check", "--json", "mine.example", SECOND_SERVER[4])).rows();
      expect([...served, ...checked.map(({ verdict }) => verdict === "allowed")]).toEqual(Array(4).fill(!important));
    },
  );

  test("one that is not read, or mostly skipped, is a warning in status and doctor, and stops no start", async () => {
    const files = suite.files({
      "a.action": "{-block}\n.bank.example\n",
      "b.txt": "||b.example^\n||c.example/1\n||c.example/2\n",
    });
    await using filter = await suite.router.filter(files, ["a.action", "b.txt"]);
    expect(await get("bank.example")).toBe("served");
    const expected = ["Privoxy", "most of it is not used"].map((text) => expect.stringContaining(text));
    expect((await filter.status()).warnings).toEqual(expected);
    const findings = (await filter.cli("doctor", "--json")).rows().filter(({ result }) => result === "warning");
    expect(findings.map(({ detail }) => detail)).toEqual(expected);
  });

  test.each([
    ["blocked/ads.acl", ".new.example\n"],
    ["blocked/ads.acl", undefined],
    ["blocked/more.acl", ".new.example\n"],
    ["config.toml", "[log]\nallowed = true\n"],
  ])("check and status say that %s has changed to %j, until a reload", async (name, text) => {
    await using filter = await suite.filter({ "blocked/kept.acl": ".kept.example\n" });
    if (text) filter.scratch.write(name, text);
    else rmSync(filter.scratch.file(name));
    const said = async () => [
      (await filter.cli("check", "new.example")).stderr,
      (await filter.status()).warnings.join(),
    ];
    expect(await said()).toEqual(Array(2).fill(expect.stringContaining(`${name} has changed on disk`)));
    await filter.reload();
    expect(await said()).toEqual(["", ""]);
  });

  test("check - reads UTF-16", async () => {
    const input = Buffer.from("\ufeffblocked.example\r\nbücher.example\r\n", "utf16le");
    const { stdout } = await suite.router.run([BINARY, "check", "-", ...suite.files().flags], { input });
    expect(stdout).toMatch(/^blocked\.example: blocked.*\nxn--bcher-kva\.example: allowed\n$/);
  });
});
