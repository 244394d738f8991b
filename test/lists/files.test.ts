import { expect, test } from "bun:test";
import { readdirSync, readFileSync, symlinkSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { loadList } from "../../src/lists/load.ts";
import { fileSource } from "../../src/lists/sources.ts";
import { CORPUS, describeWith } from "../support/needs.ts";
import { blockedBy, KEY } from "../support/pipeline.ts";
import { Scratch } from "../support/programs.ts";

const TEXT = "ads.example\n# Grüße\nmünchen.example\n_x.tracker.example\n";
const NAMES = ["ads.example", "xn--mnchen-3ya.example", "_x.tracker.example"];
const utf16 = (text) => Buffer.from(text, "utf16le");

async function load(content, name = "list.txt") {
  using scratch = new Scratch({ [name]: content });
  return await loadList(fileSource(scratch.file(name)), KEY);
}

test.each([
  ["a byte order mark", `\ufeff${TEXT}`],
  ["UTF-16", utf16(`\ufeff${TEXT}`)],
  ["UTF-16, big-endian", utf16(`\ufeff${TEXT}`).swap16()],
  ["UTF-16 without a mark", utf16(TEXT)],
  ["Windows-1252", Buffer.from(TEXT, "latin1")],
  ["CRLF", TEXT.replaceAll("\n", "\r\n")],
  ["CR", TEXT.replaceAll("\n", "\r")],
  ["upper case", TEXT.toUpperCase()],
  ["decomposed Unicode", TEXT.normalize("NFD")],
  ["no-break and zero-width spaces", TEXT.replaceAll("example\n", "example\u200b\u00a0\n")],
  ["final dots and comments", TEXT.replaceAll("example\n", "example. # why\n")],
  ["pasted URLs", TEXT.replace(/^[^#\n]+$/gm, "https://$&/")],
  ["no final newline", TEXT.trim()],
  ["gzip", gzipSync(TEXT)],
  ["gzip of UTF-16", gzipSync(utf16(`\ufeff${TEXT}`))],
])("a list with %s reads as the clean one", async (_title, content) => {
  const list = await load(content);
  expect([list.format, list.rules, list.skipped, blockedBy(list, NAMES)]).toEqual(["plain", 3, [], NAMES]);
});

test("a code page is a guess, so it is pointed out", async () => {
  expect((await load(Buffer.from(TEXT, "latin1"))).warnings).toEqual([expect.stringContaining("line 3 is not UTF-8")]);
  expect((await load(Buffer.from("# Grüße\na.example # Grüße\n", "latin1"))).warnings).toEqual([]);
});

test.each([
  ["\ufeff\n<!DOCTYPE html>\n<style>\n.link {\n", "page.acl: it is an HTML page"],
  [Buffer.from("\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0", "latin1"), "page.acl: it is a binary file"],
  [gzipSync(TEXT).subarray(0, -6), "page.acl: its gzip data is damaged"],
])("what is no list is refused by name (%#)", async (content, message) => {
  await expect(load(content, "page.acl")).rejects.toThrow(message);
});

test("a missing file, a directory and a dangling link are told apart", async () => {
  using scratch = new Scratch();
  symlinkSync("nowhere", scratch.file("link"));
  for (const [name, cause] of [
    ["missing", "no such file"],
    [".", "it is a directory"],
    ["link", "links to a file that does not exist"],
  ]) {
    await expect(loadList(fileSource(scratch.file(name)), KEY)).rejects.toThrow(cause);
  }
});

describeWith(["corpus"], "public lists", () => {
  const directory = `${CORPUS}/lists`;
  const open = (name) => loadList(fileSource(`${directory}/${name}`), KEY);
  const POPULAR = [
    "www.wikipedia.org",
    "www.google.com",
    "github.com",
    "www.bbc.co.uk",
    "www.amazon.com",
    "www.youtube.com",
    "www.nrk.no",
    "localhost",
    "com",
    "co.uk",
  ];
  const FORMATS = {
    adblock: "adblock",
    adguard: "adblock",
    dnsmasq: "dnsmasq",
    domains: "plain",
    hosts: "hosts",
    regex: "regex",
    rpz: "rpz",
    unbound: "unbound",
  };

  test.each(readdirSync(directory).filter((name) => /^(?!same|squid)[a-z]+-/.test(name)))(
    "%s is recognised, and blocks nothing popular",
    async (name) => {
      const list = await open(name);
      expect([list.format, list.rules > 10, list.warnings, blockedBy(list, POPULAR)]).toEqual([
        FORMATS[name.split("-")[0]],
        true,
        [],
        [],
      ]);
    },
  );

  test("of a list for browsers, the plain rules block, and the sites of its cosmetic rules do not", async () => {
    const text = readFileSync(`${directory}/adblock-easylist.txt`, "utf8");
    const list = await open("adblock-easylist.txt");
    const find = (pattern) => [...text.matchAll(pattern)].map(([, name]) => name);
    const listed = find(/^\|\|([a-z\d.-]+\.[a-z]+)\^(?:\$(?:all|document(?:,popup|,subdocument)*|popup,document))?$/gm);
    const others = [...find(/^([a-z\d.-]+\.[a-z]+)##/gm), ...find(/^\|\|([a-z\d.-]+\.[a-z]+)(?:\/|\^\$)/gm)];
    expect(blockedBy(list, listed)).toEqual(listed);
    expect(others.length).toBeGreaterThan(1000);
    expect(
      blockedBy(list, others).filter((name) => !listed.some((domain) => `.${name}`.endsWith(`.${domain}`))),
    ).toEqual([]);
  });

  test.each(readdirSync(directory).filter((name) => name.startsWith("same-")))(
    "%s gives the same verdicts in every format",
    async (set) => {
      const names = readFileSync(`${directory}/${set}/domains.txt`, "utf8")
        .split("\n")
        .filter((line) => /^\w/.test(line));
      const below = names.map((name) => `below.${name}`);
      for (const file of readdirSync(`${directory}/${set}`)) {
        const list = await open(`${set}/${file}`);
        expect([file, list.skipped, blockedBy(list, [...names, ...POPULAR]), blockedBy(list, below)]).toEqual([
          file,
          [],
          names,
          list.format === "hosts" ? [] : below,
        ]);
      }
    },
  );
});
