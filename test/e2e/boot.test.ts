// What a service meets at boot and at its end: slips in files, a crash, and a service manager with no sandbox.
import { expect, test } from "bun:test";
import { chmodSync, chownSync, readdirSync, readFileSync, statSync, utimesSync } from "node:fs";
import { hostname } from "node:os";
import { ALLOWED, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, RELEASED, until } from "../support/programs.ts";

const MINE = { "config.toml": '[lists.mine]\nsource = "acl/mine.acl"\n', "acl/mine.acl": ".mine.example\n" };

describeWith([...LAB, RELEASED], "at boot", () => {
  const suite = useLab(({ lab }) => startWeb(lab));
  const get = (name, seconds = undefined) => visit(suite.client, `http://${name}/`, { seconds });
  const expectDegraded = async (filter, cause) => {
    const { code, rows } = await filter.cli("status", "--json");
    expect([code, rows()[0]]).toMatchObject([1, { state: "degraded", problems: [expect.stringMatching(cause)] }]);
    expect(await filter.doctor()).toMatchObject({ code: 1, daemon: expect.stringMatching(cause) });
  };

  test.each([
    ["broken TOML", "[lists.mine\n", /last config that worked.*config\.toml:1/],
    ["an unknown key", "[filter]\nacton = 1\n", /filter\.acton/],
    ["queues that do not exist", "[filter]\nqueue = 65535\nworkers = 2\n", /pass 65535/],
  ])("with %s it starts from the last config that worked, until that is mended", async (_title, slip, cause) => {
    const files = suite.files(MINE);
    await (await suite.router.filter(files)).stop();
    expect(statSync(files.file("state/last-config.json")).mode & 0o777).toBe(0o600);
    files.write("config.toml", slip);
    await using filter = await suite.router.filter(files);
    expect([await get("mine.example"), await get(ALLOWED)]).toEqual(["reset", "served"]);
    await expectDegraded(filter, cause);
    expect((await filter.cli("block", "more.example")).code).toBe(0);
    expect([(await filter.cli("reload")).code, await get("more.example")]).toEqual([2, "reset"]);
    files.write("config.toml", "");
    expect([(await filter.cli("reload")).code, (await filter.cli("status")).code]).toEqual([0, 0]);
    expect(await get("mine.example")).toBe("served");
  });

  test("it starts without a list that is missing, and takes it up when it appears", async () => {
    await using filter = await suite.filter({ "config.toml": MINE["config.toml"] });
    expect(await get(BLOCKED)).toBe("reset");
    await expectDegraded(filter, /mine\.acl: no such file/);
    expect((await filter.cli("reload")).code).toBe(0);
    filter.scratch.write("acl/mine.acl", MINE["acl/mine.acl"]);
    await filter.says(/list mine was updated/);
    expect([await get("mine.example"), (await filter.cli("status")).code]).toEqual(["reset", 0]);
  });

  test.each(["blocked/page.acl", "state/names.json", "state/pauses.json", "state/bans.json"])(
    "it starts without a broken %s, and leaves the file as it is",
    async (name) => {
      await using filter = await suite.filter({ [name]: "<html>" });
      expect(await get(BLOCKED)).toBe("reset");
      await expectDegraded(filter, new RegExp(name));
      expect(readFileSync(filter.scratch.file(name), "utf8")).toBe("<html>");
    },
  );

  test("a file on the command line that is wrong is still an error", async () => {
    const files = suite.files({ "page.acl": "<html>" });
    const start = (...words) => suite.router.run([BINARY, "run", ...files.flags, ...words]);
    await (await suite.router.filter(files)).stop();
    for (const words of [
      [files.file("page.acl")],
      [files.file("none.acl")],
      ["--config", files.write("other.toml", "[")],
    ])
      expect(await start(...words)).toMatchObject({ code: 2, stderr: expect.stringContaining(words.at(-1)) });
  });

  test("downloads that no list has used for a week are removed", async () => {
    const [old, recent] = ["old", "recent"].map((name) => `${name}-0123456789ab.gz`);
    const files = suite.files(Object.fromEntries([old, recent, "notes"].map((name) => [`state/lists/${name}`, ""])));
    for (const name of [old, "notes"]) utimesSync(files.file(`state/lists/${name}`), 0, 0);
    await using _ = await suite.router.filter(files);
    expect(readdirSync(files.file("state/lists")).sort()).toEqual(["notes", recent]);
  });

  test.each([
    ["unhook", BINARY, [BINARY, "unhook"]],
    ["unhook, for the first release", RELEASED, [BINARY, "unhook"]],
    ["blockdomainsctl stop", BINARY, [`${BINARY}ctl`, "stop"]],
  ])("after a crash with fail_closed, %s brings the network back", async (_title, program, command) => {
    const filter = await suite.filter({ "blocked/addresses.txt": "203.0.113.9\n" }, ["--fail-closed"], {
      program: [program],
    });
    await filter.stop("SIGKILL");
    filter.scratch.write("config.toml", "[");
    expect(await get(ALLOWED, 1)).toBe("timeout");
    expect((await suite.router.run([...command, ...filter.scratch.flags])).code).toBe(0);
    expect(await suite.router.ruleset()).not.toMatch(/blockdomains/i);
    expect([await get(BLOCKED), (await filter.cli("unhook", "--json")).rows()]).toEqual([
      "served",
      [{ removed: false }],
    ]);
  });

  test("unhook says that a running daemon puts its rules back, and the next daemon tells of a death", async () => {
    const first = await suite.filter();
    expect((await first.cli("unhook")).stderr).toContain(`process ${first.pid}`);
    await until("the rules", async () => (await get(BLOCKED)) === "reset");
    await first.stop("SIGKILL");
    await using second = await suite.router.filter(first.scratch);
    expect(second.output).toContain(`process ${first.pid} ended without stopping`);
  });

  test.each([
    ["the two that it needs", "", false, "3000"],
    ["one more for a page on port 80", '[web]\nlisten = "127.0.0.1:80"\n', false, "3400"],
    ["one more for a list that is another user's", "", true, "3002"],
  ])("with --drop-privileges every thread has %s", async (_title, config, isForeign, mask) => {
    const files = suite.files({ "config.toml": config });
    if (isForeign) chownSync(files.file("blocked/ads.acl"), 1234, 1234);
    chmodSync(files.file("blocked/ads.acl"), 0o600);
    await using filter = await suite.router.filter(files, ["--drop-privileges"]);
    const threads = readdirSync(`/proc/${filter.pid}/task`).map((id) => `/proc/${filter.pid}/task/${id}/status`);
    const sets = (await suite.router.run(["grep", "-hE", "^(Cap(Prm|Eff|Bnd)|NoNewPrivs)", ...threads])).stdout;
    expect(threads.length).toBeGreaterThan(2);
    expect(new Set(sets.match(/\w+$/gm))).toEqual(new Set([mask.padStart(16, "0"), "1"]));
    expect([await get(BLOCKED), await filter.status()]).toMatchObject(["reset", { state: "filtering", warnings: [] }]);
    if (!config) return;
    const ask = (host) =>
      suite.router.sh(`curl -s -o /dev/null -w '%{http_code}' -H 'Host: ${host}' http://127.0.0.1/`);
    expect([await ask(`${hostname()}.lan`), await ask(`${hostname()}.example`)]).toEqual(["200", "403"]);
  });

  test("many lists fit under a limit on its data", async () => {
    const lists = Array.from({ length: 40 }, (_, index) => [`blocked/${index}.acl`, `.n${index}.example\n`]);
    await using _ = await suite.filter(Object.fromEntries(lists), [], {
      program: ["prlimit", "--data=1500000000", BINARY],
    });
    expect(await get("n39.example")).toBe("reset");
  });
});
