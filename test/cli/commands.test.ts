import { expect, test } from "bun:test";
import { existsSync, readFileSync } from "node:fs";
import { describeWith } from "../support/needs.ts";
import { BINARY, must, run, Scratch } from "../support/programs.ts";

const FAMILY = `
[lists.video]
source = "acl/video.acl"
groups = ["kids"]
schedule = "school-night"
[lists.homework]
source = "acl/homework.acl"
action = "allow"
[groups.kids]
clients = ["02:00:00:00:00:07", "192.0.2.64/28"]
[schedules.school-night]
days = ["sun", "mon", "tue", "wed", "thu"]
from = "21:00"
to = "07:00"
`;

describeWith(["binary"], "commands that need no daemon", () => {
  const verdicts = async (files, ...words) =>
    (await files.cli(["check", "--json", ...words])).rows().map(({ verdict }) => verdict);

  test("check answers in the order asked, with the rule, file and line", async () => {
    using files = new Scratch({ "ads.acl": "#\n.a.example\n", "more.txt": "||münchen.example^\n" });
    const lists = ["--list", "ads.acl", "--list=more.txt"];
    const result = await files.cli(
      ["check", "--json", ...lists, "https://u@WWW.A.Example.:8443/x?y", "-", "xa.example"],
      { input: "\ufeffMünchen.example\r\n\n# why\n[::1]:80" },
    );
    expect([result.code, ...result.rows()]).toEqual([
      1,
      {
        name: "www.a.example",
        verdict: "blocked",
        rule: ".a.example",
        list: "ads",
        line: 2,
        file: files.file("ads.acl"),
      },
      {
        name: "xn--mnchen-3ya.example",
        verdict: "blocked",
        rule: "||xn--mnchen-3ya.example^",
        list: "more",
        line: 1,
        file: files.file("more.txt"),
      },
      { name: "::1", verdict: "allowed" },
      { name: "xa.example", verdict: "allowed" },
    ]);
    expect((await files.cli(["check", ...lists, "a.example"])).stdout).toBe(
      `a.example: blocked by .a.example in list ads (${files.file("ads.acl")}:2)\n`,
    );
    expect((await files.cli(["check", ...lists, "b.example"])).code).toBe(0);
    expect(await files.cli(["check", ...lists, "no \x1b[0m name", "b.example"])).toMatchObject({
      code: 2,
      stdout: "b.example: allowed\n",
      stderr: expect.stringContaining("no \\u001b[0m name"),
    });
  });

  test("check --client --at explains groups and schedules, in local time", async () => {
    using files = new Scratch({
      "config.toml": FAMILY,
      "acl/video.acl": ".video.example",
      "acl/homework.acl": ".learn.video.example",
    });
    const ask = async (name, client, at) =>
      (await files.cli(["check", name, "--client", client, "--at", at], { env: { TZ: "CET-1CEST,M3.5.0,M10.5.0/3" } }))
        .stdout;
    expect(await ask("video.example", "02:00:00:00:00:07", "2026-07-03T06:59")).toMatch(
      /blocked by.*\n.*in group kids\n.*\n.*school-night is in force/,
    );
    expect(await ask("video.example", "192.0.2.70", "2026-07-03T05:00Z")).toMatch(
      /allowed\n.*\n.*would block it, but schedule school-night is not in force/,
    );
    expect(await ask("video.example", "192.0.2.80", "2026-07-02T22:00")).toMatch(/allowed\n.*only for group kids\n$/);
    expect(await ask("learn.video.example", "192.0.2.70", "2026-07-02T22:00")).toContain(
      "allowed by .learn.video.example in list homework",
    );
  });

  test("the owner's word beats every list, and the narrower word the wider", async () => {
    using files = new Scratch({
      "config.toml": '[lists.ok]\nsource = "ok"\naction = "allow"\n',
      ok: "a.example\nc.example",
      "blocked/ads.txt": "||b.example^$important\n||c.example^$important",
    });
    for (const words of [
      ["block", "a.example"],
      ["allow", "www.a.example", "b.example"],
      ["block", "ads.www.a.example"],
    ])
      expect((await files.cli(words)).code).toBe(0);
    const names = ["a.example", "x.www.a.example", "ads.www.a.example", "b.example", "c.example"];
    expect(await verdicts(files, ...names)).toEqual(["blocked", "allowed", "blocked", "allowed", "allowed"]);
    await files.cli(["forget", "a.example", "b.example"]);
    expect(await verdicts(files, "a.example", "b.example")).toEqual(["allowed", "blocked"]);
  });

  test("check and unban name the ban that covers an address", async () => {
    using files = new Scratch();
    await files.cli(["ban", "203.0.113.0/24"]);
    expect((await files.cli(["check", "--json", "203.0.113.9"])).rows()).toMatchObject([
      { name: "203.0.113.9", verdict: "blocked", ban: "203.0.113.0/24" },
    ]);
    expect((await files.cli(["unban", "203.0.113.9"])).stderr).toContain("It is in 203.0.113.0/24");
  });

  test("a gzip list is read from a pipe", async () => {
    const script = `seq -f n%g.example 300000 | gzip | ${BINARY} check n300000.example --list /dev/stdin "$@"`;
    using files = new Scratch();
    expect((await run(["sh", "-c", script, "-", ...files.flags])).stdout).toContain("n300000.example: blocked");
  });

  test("enable and disable say why they cannot", async () => {
    using files = new Scratch({ "ads.acl.bak": ".a.example", "config.toml": '[lists.ads]\nsource = "ads.acl.bak"' });
    expect((await files.cli(["enable", "./ads.acl.bak"])).stderr).toContain("Rename it");
    expect((await files.cli(["disable", "ads"])).stderr).toContain("has [lists.ads]");
  });

  test("commands that run side by side lose nothing", async () => {
    using files = new Scratch();
    const names = Array.from({ length: 12 }, (_, index) => `n${index}.example`);
    await Promise.all(names.map((name) => files.cli(["block", name])));
    expect(await verdicts(files, ...names)).toEqual(names.map(() => "blocked"));
  });

  test.each([
    ["{", "Mend it"],
    ['{"version":3}', "later release"],
    ['{"version":1,"names":[{"name":"x y","action":"block"}]}', "not a name"],
  ])("the state %j is reported, and not overwritten", async (text, cause) => {
    using files = new Scratch({ "state/names.json": text });
    expect(await files.cli(["block", "a.example"])).toMatchObject({ code: 2, stderr: expect.stringContaining(cause) });
    expect(readFileSync(files.file("state/names.json"), "utf8")).toBe(text);
  });

  test("lists shows what was skipped and why, and goes on after a file that it refuses", async () => {
    using files = new Scratch({
      "page.txt": "<html>",
      "ads.txt": "||a.example^\na.example##.x\n||b.example/x\nb.example##.y\n",
      "bare.acl": "a.example\nb.example\n",
    });
    const { code, stdout, stderr } = await files.cli(["lists", "page.txt", "ads.txt", "bare.acl"]);
    expect([code, stderr]).toEqual([2, expect.stringContaining("page.txt: it is an HTML page")]);
    expect(stdout).toMatch(
      /ads: 1 rule, adblock format.*\n.*\n {2}skipped 2: a cosmetic rule \(lines 2, 4\)\n {2}skipped 1: a rule for a path.*\(line 3\)/,
    );
    expect(stdout).toContain("warning: names without the leading period block nothing");
  });

  test.each([
    [["chekc"], '"chekc" is neither a command nor a file. Did you mean "check"?'],
    [["check", "--lsit", "x", "a.example"], 'no flag --lsit. Did you mean "--list"?'],
    [["run", "--no-firewall"], 'Did you mean "--firewall"?'],
    [["run", "--action", "deny"], "must be one of reject, drop"],
    [["run", "--queue", "70000"], "from 0 to 65535"],
    [["run", "--fail-closed=no"], "takes no value"],
    [["check", "a.example", "--list"], "--list needs a value"],
    [["check"], "check needs NAME"],
    [["check", "a.example", "--at", "2026-02-30"], "must be a time"],
    [["check", "a.example", "--client", "phone"], "is no group, device name"],
    [["status", "now"], 'what to do with "now"'],
    [["block", "youtube"], "single word"],
    [["block", "192.0.2.1"], 'Use "ban"'],
    [["forget", "a.example"], "never blocked or allowed"],
    [["pause", "15"], "not a duration"],
    [["pause", "15m", "--group", "kid"], 'no group "kid"'],
    [["enable", "add"], 'Did you mean "ads"?'],
    [["disable", "own"], "is the list itself"],
    [["reload"], "not running"],
    [["ban", "--match", "from (", "--strikes", "3"], "<HOST> once"],
  ])("%j is a clear error", async (words, message) => {
    using files = new Scratch({ "acl/ads.acl": "", "blocked/own.acl": "" });
    expect(await files.cli(words)).toMatchObject({ code: 2, stdout: "", stderr: expect.stringContaining(message) });
    expect(existsSync(files.file("blocked/own.acl"))).toBe(true);
  });

  test("a config that was named must exist", async () => {
    expect((await run([BINARY, "--config", "/nonexistent/c.toml", "check", "a.example"])).stderr).toContain(
      "cannot read the config /nonexistent/c.toml",
    );
  });

  test("help has no colour unless on a terminal", async () => {
    for (const words of [["--help"], ["check", "--help"], ["help", "run"]])
      expect(await must([BINARY, ...words])).toMatch(/^[\n -~]*USAGE[\n -~]*$/);
  });

  test("nothing is loaded from the working directory", async () => {
    using files = new Scratch({
      "bunfig.toml": 'preload = ["./evil.js"]',
      "evil.js": "process.exit(9)",
      ".env": "TZ=XXX-12",
      "config.toml": FAMILY,
      "acl/video.acl": ".video.example",
      "acl/homework.acl": "",
    });
    const words = ["check", "video.example", "--client", "192.0.2.70", "--at", "2026-07-02T12:00Z"];
    expect((await files.cli(words)).stdout).toBe((await files.cli(words, { cwd: "/" })).stdout);
    expect((await files.cli(words)).stdout).toContain("video.example: ");
  });
});

describeWith(["binary", "bash", "zsh", "fish"], "completion", () => {
  test.each([
    ["bl", "block"],
    ["run --fi", "--firewall"],
    ["run --action d", "drop"],
  ])("bash and fish complete %j", async (typed, expected) => {
    const bash = `. <(${BINARY} completion bash); COMP_WORDS=(blockdomains ${typed}); COMP_CWORD=${typed.split(" ").length}; _blockdomains; echo "\${COMPREPLY[@]}"`;
    expect(await must(["bash", "-c", bash])).toBe(`${expected}\n`);
    expect(
      await must([
        "fish",
        "--no-config",
        "-c",
        `set PATH (dirname ${BINARY}) $PATH; blockdomains completion fish | source; complete -C 'blockdomains ${typed}'`,
      ]),
    ).toStartWith(expected);
  });

  test("zsh is given each command's flags", async () => {
    const script = `_arguments() { print -l -- "$@" }; words=(blockdomains run); CURRENT=3; source <(${BINARY} completion zsh)`;
    expect(await must(["zsh", "-fc", script])).toContain("*--action:action:(reject drop)\n");
  });
});
