import { expect, test } from "bun:test";
import { chmodSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { COMMAND_NAMES, loadCommand, loadVisibleCommands } from "../../src/cli/catalogue.ts";
import { checkArguments } from "../../src/cli/options.ts";
import { parseConfig } from "../../src/config/config.ts";
import { guardCommand } from "../../src/firewall/flowtables.ts";
import { LABEL_BITS, markBits } from "../../src/firewall/state-bits.ts";
import { SERVER } from "../lab/lab.ts";
import { publishWellKnown, startResolver, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, ENVIRONMENT, must, ROOT, run, Scratch, TOOLS } from "../support/programs.ts";
import { pcap, tcpPacket, tlsHello } from "../support/wire.ts";

const PAGES = [
  "README.md",
  ...readdirSync(`${ROOT}/docs`)
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const read = (path) => readFileSync(join(ROOT, path), "utf8");
const blocksOf = (page, language) =>
  [...read(page).matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, "gm"))].map(([, body]) => body);
const pagesWith = (language) => PAGES.filter((page) => blocksOf(page, language).length > 0);
const roff = (name) => read(`dist/man/${name}`).replaceAll("\\-", "-");

test.each(pagesWith("toml"))("the configs in %s are valid", (page) => {
  for (const config of blocksOf(page, "toml")) expect(parseConfig(config, page)).not.toEqual(parseConfig("", page));
});

test("the starter config switches nothing on, and is valid with every example switched on", () => {
  const starter = read("dist/config/config.toml");
  expect(parseConfig(starter, "")).toEqual(parseConfig("", ""));
  expect(Object.keys(parseConfig(starter.replace(/^# (?=\[|\w+ = )/gm, ""), "").lists)).toHaveLength(2);
});

// These change the machine, so they are only checked here. test/vm/ and test/packages/ run their like.
test.each(pagesWith("sh"))("the shell commands in %s exist, with those flags", async (page) => {
  const text = blocksOf(page, "sh")
    .join("")
    .replace(/ +# .*/g, "");
  const uses = [...text.matchAll(/(?<!service )\bblockdomains(?:-linux\S+)? ([a-z]+)\b(.*)/g)];
  const scripts = text.match(/scripts\/\w+/g) ?? [];
  expect([...uses, ...scripts, ...(text.match(/blockdomains \/|^sysctl /gm) ?? [])]).not.toEqual([]);
  for (const [, name, rest] of uses) {
    expect(COMMAND_NAMES).toContain(name);
    checkArguments(name, rest.match(/'[^']*'|\S+/g) ?? [], (await loadCommand(name)).args);
  }
  expect(scripts.filter((script) => !existsSync(join(ROOT, script)))).toEqual([]);
});

test("every link leads to a file and a heading", () => {
  const anchorsOf = (path) =>
    [...read(path).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const links = PAGES.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]+))?\)/g)].map(([, file, anchor]) => [
      file ? join(dirname(page), file) : page,
      anchor,
    ]),
  );
  expect(
    links.filter(([path, anchor]) => !existsSync(join(ROOT, path)) || (anchor && !anchorsOf(path).includes(anchor))),
  ).toEqual([]);
  expect(PAGES.slice(1).filter((page) => !read("README.md").includes(`(${page})`))).toEqual([]);
});

test("every command, flag and config key is in the manual", async () => {
  const commands = await loadVisibleCommands();
  const flags = commands.flatMap(([, { args }]) =>
    Object.keys(args)
      .filter((name) => args[name].type !== "positional")
      .map((name) => `--${name}`),
  );
  const missing = (words, text) => words.filter((word) => !text.includes(word));
  expect(missing([...commands.map(([name]) => name), ...flags], roff("blockdomains.8"))).toEqual([]);
  expect(
    missing(
      commands.map(([name]) => name),
      read("docs/commands.md"),
    ),
  ).toEqual([]);
  const keys = [
    ...read("src/config/schema.ts")
      .split("ConfigSchema =")[1]
      .matchAll(/(\w+): /g),
  ].map(([, key]) => key);
  for (const text of [roff("blockdomains.5"), read("docs/configuration.md")]) expect(missing(keys, text)).toEqual([]);
});

describeWith([...LAB, "man", "dnsmasq", `${TOOLS}/bin/promtool`], "the manual's examples", () => {
  const suite = useLab(async ({ lab }) => {
    await Promise.all([
      startWeb(lab),
      startResolver(lab, [`--host-record=storage.example,www.ads.example,${SERVER[4]}`]),
    ]);
    const lists = { adguard: "||ads.example^\n", threats: "||scam.example^\n", adult: "||adult.example^\n" };
    suite.published = await publishWellKnown(lab, lists);
  });

  test.each(readdirSync(`${ROOT}/dist/man`))("%s renders without a warning", async (name) => {
    expect(await run(["man", "--warnings", "-l", `${ROOT}/dist/man/${name}`])).toMatchObject({
      code: 0,
      stderr: "",
      stdout: expect.stringContaining("SEE ALSO"),
    });
  });

  test("Prometheus takes the fleet's config, and the kernel the flowtable's guard", async () => {
    using files = new Scratch({ "prometheus.yml": blocksOf("docs/monitoring.md", "yaml")[0] });
    expect(await must([`${TOOLS}/bin/promtool`, "check", "config", files.file("prometheus.yml")])).toContain("SUCCESS");
    const guards = blocksOf("docs/networks.md", "nft").map((guard) => guard.trim());
    await suite.other.nft(`table inet t {\n chain c {\n ${guards.join("\n")}\n }\n}\n`);
    expect([LABEL_BITS, markBits()].map((bits) => guardCommand("c", bits))).toEqual(
      guards.map((guard) => expect.stringContaining(guard)),
    );
  });

  test("Home Assistant's switch takes the group offline, and reads that back", async () => {
    await using filter = await suite.filter({ "config.toml": blocksOf("docs/api.md", "toml")[0] });
    const token = (await filter.cli("token", "create", "home-assistant")).stdout.trim();
    const [entry] = Bun.YAML.parse(blocksOf("docs/api.md", "yaml")[0].replace(/!secret \w+/, `Bearer ${token}`)).switch;
    const headers = Object.entries(entry.headers).flatMap((header) => ["-H", header.join(": ")]);
    const call = async (...words) => must(suite.other.wrap(["curl", "-sf", ...headers, ...words, entry.resource]));
    const [, field] = /value_json\.(\w+)/.exec(entry.is_on_template);
    for (const [body, isOn, outcome] of [
      [entry.body_on, true, "refused"],
      [entry.body_off, false, "served"],
    ]) {
      await call("-d", body);
      expect([JSON.parse(await call())[field], await visit(suite.client, "http://news.example/")]).toEqual([
        isOn,
        outcome,
      ]);
    }
  });

  // Each page has a daemon in the lab's router, on the page's first config, with a scratch directory for /etc/blockdomains.
  test.each(pagesWith("console"))("the sessions in %s print what they show", async (page) => {
    const config = blocksOf(page, "toml")[0] ?? "";
    const capture = pcap([tcpPacket(tlsHello("www.ads.example"))]);
    using files = new Scratch({
      "config.toml": config,
      "acl/video.acl": ".video.example",
      "acl/homework.acl": ".school.example",
      "home.pcap": capture,
    });
    chmodSync(files.write("bin/blockdomains", `#!/bin/sh\nexec ${BINARY} "$@" ${files.flags.join(" ")}\n`), 0o755);
    const { prefix, env: trust } = suite.published;
    await using _ = await suite.router.filter(files, [], suite.published);
    const env = { ...trust, PATH: `${files.file("bin")}:${ENVIRONMENT.PATH}` };
    const faults = [];
    for (const step of blocksOf(page, "console").join("").split(/^\$ /m).slice(1)) {
      const [command, ...shown] = step.replaceAll("/etc/blockdomains", files.path).trimEnd().split("\n");
      const { code, stdout, stderr } = await suite.router.run([...prefix, "sh", "-c", command], {
        env,
        cwd: files.path,
      });
      const isAsShown = new RegExp(`^${shown.join("\n").split("…").map(RegExp.escape).join(".*")}$`).test(
        stdout.trimEnd(),
      );
      if (!isAsShown || code === 2 || code === 127) faults.push(`$ ${command}\n${stdout}${stderr}`);
    }
    expect(faults).toEqual([]);
  });
});
