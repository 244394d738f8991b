import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { ROUTER } from "../lab/lab.ts";
import { ALLOWED, publishWellKnown, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, ROOT } from "../support/programs.ts";

const STARTER = readFileSync(`${ROOT}/dist/config/config.toml`, "utf8");

describeWith([...LAB, "script"], "setup", () => {
  const suite = useLab(async ({ lab }) => {
    await startWeb(lab);
    suite.published = await publishWellKnown(lab, {
      adguard: "||ads.example^\n",
      "hagezi-light": "||light.example^\n",
    });
  });
  /** The daemon that it starts is stopped at the end of the caller's scope. */
  const setUp = async (files, words, typed) => {
    const { prefix, env } = suite.published;
    const command = [BINARY, "setup", ...words, ...files.flags];
    const onTerminal = typed === undefined ? command : ["script", "-qec", command.join(" "), "/dev/null"];
    const result = await suite.router.run([...prefix, ...onTerminal], { env, input: typed });
    return { ...result, [Symbol.asyncDispose]: () => suite.router.run([`${BINARY}ctl`, "stop", ...files.flags]) };
  };
  const signIn = (url, password) =>
    suite.client.sh(`curl -s -o /dev/null -w '%{http_code}' --json '${JSON.stringify({ password })}' ${url}api/login`);

  test("from the starter config to a filtering router with its page open, and again without a second list", async () => {
    const files = suite.files({ "config.toml": STARTER });
    await using first = await setUp(files, ["--json"]);
    const [{ url, password, ...rest }] = first.rows();
    expect([first.code, url, rest]).toEqual([0, `http://${ROUTER[4]}:8099/`, { rules: 2, blocks: true, problems: [] }]);
    expect([
      await visit(suite.client, "https://ads.example/"),
      await visit(suite.client, `https://${ALLOWED}/`),
      await signIn(url, password),
    ]).toEqual(["reset", "served", "200"]);
    const written = readFileSync(files.paths.config, "utf8");
    expect(written).toStartWith(STARTER);
    await using second = await setUp(files, ["--yes"]);
    expect([second.code, readFileSync(files.paths.config, "utf8")]).toEqual([0, written]);
    expect((await files.cli(["log", "--name", "ads.example", "--json"])).rows()).toHaveLength(1);
  });

  test("on a terminal it asks two questions", async () => {
    await using result = await setUp(suite.files(), [], `hagezi-light\n${ROUTER[4]}:8100\n`);
    expect([result.code, result.stdout.match(/\? \[/g).length]).toEqual([0, 2]);
    expect([
      await visit(suite.client, "https://light.example/"),
      await signIn(/Page: +(\S+)/.exec(result.stdout)[1], /Password: +(\S+)/.exec(result.stdout)[1]),
    ]).toEqual(["reset", "200"]);
  });

  test.each([
    ["a list that cannot be had", "", ["--list", "threats"], "the list was not downloaded"],
    ["a filter that blocks nothing", '[filter]\nfirewall = "none"\n', [], "a blocked name was let through"],
  ])("it exits with 1 for %s", async (_, config, words, reason) => {
    await using result = await setUp(suite.files({ "config.toml": config }), words);
    expect([result.code, result.stderr]).toEqual([1, expect.stringContaining(reason)]);
  });
});
