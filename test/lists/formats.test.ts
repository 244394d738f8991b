import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { FORMAT_NAMES } from "../../src/config/schema.ts";
import { compileList } from "../../src/lists/compile.ts";
import { findFormat } from "../../src/lists/formats/registry.ts";
import { blockedBy, compile, KEY } from "../support/pipeline.ts";

const [SELF, BELOW] = ["a.example", "www.a.example"];
const PROBES = [SELF, BELOW, "xa.example", "a.example.org", "example", "b.example", "localhost", "www.wikipedia.org"];
const ALL = [SELF, BELOW];

test.each([
  ["squid", ".a.example", ALL],
  ["plain", "a.example", ALL],
  ["plain", "  A.Example.\t# why", ALL],
  ["plain", "https://user@a.example:8443/", ALL],
  ["plain", "a.example/\na.example", ALL],
  ["wildcard", "*.a.example", ALL],
  ["hosts", "127.0.0.1 localhost\n0.0.0.0 a.example b.example#why", [SELF, "b.example"]],
  ["hosts", ":: a.example\n192.0.2.1 b.example", [SELF]],
  ["adblock", "||a.example^", ALL],
  ["adblock", "[Adblock Plus]\n||a.example^ ! why\nb.example", [...ALL, "b.example"]],
  ["adblock", "|a.example^", [SELF]],
  ["adblock", "://*.a.example^", [BELOW]],
  ["adblock", "||a.example", [...ALL, "a.example.org"]],
  ["adblock", "||*a.example^", [...ALL, "xa.example"]],
  ["adblock", "||a.example^\n@@||www.a.example^|", [SELF]],
  ["adblock", "||a.example^$important\n@@||www.a.example^", ALL],
  ["adblock", "||a.example^$important\n@@||www.a.example^$important", [SELF]],
  ["adblock", "||a.example^\n||a.example^$badfilter\n||b*.example^\n||b*.example^$badfilter", []],
  ["adblock", "|*.example^$denyallow=a.example|b.example", ["xa.example"]],
  ["adblock", "/^x?a\\.example$/", [SELF, "xa.example"]],
  ["dnsmasq", "local=/a.example/", ALL],
  ["dnsmasq", "address=/a.example/b.example/#", [...ALL, "b.example"]],
  ["dnsmasq", "server=/a.example/127.0.0.1\nserver=/b.example/127.0.0.1#5353\nserver=/xa.example/#", ALL],
  ["dnsmasq", "address=/a.example/::\nserver=/www.a.example/192.0.2.1", [SELF]],
  ["unbound", 'server:\n  local-zone: "a.example." static\nlocal-zone: "b.example" transparent', ALL],
  [
    "unbound",
    'local-zone: "a.example" redirect\nlocal-data: "a.example A 0.0.0.0"\nlocal-zone: "b.example" redirect\nlocal-data: "b.example A 192.0.2.1"',
    ALL,
  ],
  ["rpz", "$TTL 60\n@ SOA ns. me. (\n 1 ; serial\n 2h )\n  NS ns.\na.example CNAME .", [SELF]],
  ["rpz", "$ORIGIN rpz.test.\n*.a.example.rpz.test. 60 IN CNAME *.\nb.example CNAME elsewhere.example.", [BELOW]],
  ["rpz", "*.example CNAME .\n*.a.example CNAME rpz-passthru.", [SELF, "xa.example", "b.example"]],
  ["rpz", "$ORIGIN rpz.test.\n$ORIGIN example.rpz.test.\nwww.a CNAME .\n$ORIGIN b\n@ CNAME .", [BELOW, "b.example"]],
  ["rpz", "$ORIGIN .\nrpz.test IN SOA ns. me. (1)\n$ORIGIN a.example.rpz.test.\n* CNAME .\nb.example CNAME .", [BELOW]],
  ["rpz", "rpz.test. 60 IN SOA ns. me. 1 2 3 4 5\na.example.rpz.test. 60 IN CNAME .", [SELF]],
  ["dnsmasq", "address=/a.example/::\naddress=/a.example/192.0.2.1", []],
  [
    "unbound",
    'local-zone: "a.example" redirect\nlocal-zone: "b.example" redirect\nlocal-data: "a.example A 0.0.0.0"',
    ALL,
  ],
  [
    "plain",
    "b.example\nxa.example$important\n||a.example^\n||a.example^$badfilter\nc.test\nd.test\ne.test",
    ["xa.example", "b.example"],
  ],
  [
    "adblock",
    "||b.example^\nb.example##.ad\n*$denyallow=example|org|localhost\n||a.example^\n@@www.a*",
    [SELF, "b.example"],
  ],
  ["regex", "(^|\\.)a\\.example$", ALL],
  ["regex", "^[[:alpha:]]a\\.\n^b\\.;querytype=AAAA", ["xa.example"]],
])("%s: %j", async (format, text, blocked) => {
  const compiled = await compile(text);
  expect([compiled.format, blockedBy(compiled, PROBES)]).toEqual([format, blocked]);
});

const NEVER_RULES = [
  "a.example##.banner",
  "a.example#@#.banner",
  "a.example,b.example#?#div:has(> .example)",
  "a.example##div .example",
  "a.example ##.banner",
  "a.example$$script[x]",
  "##.example",
  "||a.example/ads.js",
  "||a.example/",
  "||a.example^*/ads",
  "||a.example:8080^",
  "||a.example^$third-party",
  "||a.example^$dnstype=AAAA",
  "||a.example^$important,client=192.0.2.1",
  "https://a.example/malware.exe",
  "a.example/ads",
  "a.example is a site that I like",
  "Visit a.example",
  "example",
  "Example.",
  "wikipedia",
  "[example]",
  "[Spam]",
  "(Wiki)",
  "[a-z]",
  "[aeiou]+",
  "*Example",
  "Wiki*",
  "-Example",
  "*example*",
  "----------",
  "*",
  "*.*",
  "||*^",
  "|http://",
  "^",
  ".",
  "/./",
  "localhost",
  "me@a.example",
  "1. a.example",
];

test.each([
  "b.example",
  "0.0.0.0 b.example",
  "||b.example^",
  "local=/b.example/",
  "b.example CNAME .",
  "^b\\.example$",
  'local-zone: "b.example" static',
])("beside %j, no cosmetic rule, path, modifier, title or prose blocks anything", async (good) => {
  // Among Pi-hole's expressions a word is one too.
  for (const line of NEVER_RULES.filter((line) => !good.startsWith("^") || !["example", "wikipedia"].includes(line))) {
    expect([line, blockedBy(await compile(`${good}\n${line}\n${good}\n`), PROBES)]).toEqual([line, ["b.example"]]);
  }
});

test("pieces of URLs count only in a list that is not written for browsers", async () => {
  const names = ["x-ad-1.example", "banner.example"];
  expect(blockedBy(await compile("||b.example^\n-ad-\n/banner/"), names)).toEqual(names);
  expect(blockedBy(await compile("||b.example^\n-ad-\n/banner/\nb.example##.ad"), names)).toEqual([]);
});

test("patterns block names, and never an address that a client sends as the name", async () => {
  const compiled = await compile("*$denyallow=a.example\nb.example##.ad");
  expect(blockedBy(compiled, ["192.168.1.1", "fd00::1", "1.example", SELF])).toEqual(["1.example"]);
});

test("an ACL line is a period and a domain up to white space, and all else is comment", async () => {
  const compiled = await compile(" \t.A.example.  b.example\n# .xa.example\n||b.example^\nb.example\n..\n.org.", {
    format: "acl",
  });
  expect(blockedBy(compiled, PROBES)).toEqual([...ALL, "a.example.org", "www.wikipedia.org"]);
  expect(compiled.skipped).toMatchObject([
    { reason: expect.stringContaining("leading period"), lines: [4] },
    { lines: [5] },
  ]);
  expect(compiled.warnings).toEqual([expect.stringContaining("without the leading period")]);
});

test("format and subdomains override the guess", async () => {
  expect(blockedBy(await compile("0.0.0.0 a.example", { subdomains: true }), PROBES)).toEqual(ALL);
  expect(blockedBy(await compile("a.example", { subdomains: false }), PROBES)).toEqual([SELF]);
  expect(blockedBy(await compile("a.example", { format: "adblock" }), PROBES)).toEqual([SELF]);
});

test.each(["(^|\\.)a\\.example$", "(\\.|^)a\\.example$", "/^(?:.+\\.)?a[.]example$/", "^.*\\.a\\.example$"])(
  "%s becomes a suffix rule",
  async (source) => {
    const compiled = await compile(source);
    expect([compiled.list.patterns, blockedBy(compiled, [BELOW, "xa.example"])]).toEqual([undefined, [BELOW]]);
  },
);

test.each([
  ["/(?=a)b/", "looks ahead"],
  ["/(a)\\1/", "back-reference"],
  ["/a(/", "not a valid"],
  ["/((a{99}){99}){99}/", "too complex"],
  ["/(){99999999}x/", "too complex"],
  [`${"x".repeat(70_000)}.example`, "longer than"],
  ["||192.0.2.1^$badfilter", "on an address"],
  ["10.0.0.0/7", "shorter than /8"],
])("the line %#, which cannot be honoured, is skipped with its reason", async (line, reason) => {
  expect((await compile(`b.example\n${line}`)).skipped).toEqual([
    { reason: expect.stringContaining(reason), count: 1, lines: [2] },
  ]);
});

test("the fast path reads a line as the format's parser does, however the file comes in chunks", async () => {
  const domain = fc
    .array(
      fc.constantFrom(
        "a",
        "ex",
        "-x",
        "_y",
        "1",
        "local",
        "localhost",
        "localdomain",
        "ip6-loopback",
        "",
        "rpz-ip",
        "x".repeat(64),
      ),
      { minLength: 1, maxLength: 3 },
    )
    .map((labels) => labels.join("."));
  const formats = FORMAT_NAMES.filter((name) => findFormat(name).shapes.length > 0);
  await fc.assert(
    fc.asyncProperty(
      fc.constantFrom(...formats),
      fc.array(fc.tuple(domain, fc.nat(), fc.constantFrom("\n", "\r\n", "\r")), { size: "medium" }),
      fc.integer({ min: 1, max: 40 }),
      async (format, lines, size) => {
        const { shapes } = findFormat(format);
        const spell = (indent) =>
          lines
            .map(
              ([name, pick, end]) =>
                `${indent}${shapes[pick % shapes.length].before}${name}${shapes[pick % shapes.length].after}${indent}${end}`,
            )
            .join("");
        fc.pre(lines.every(([name]) => name !== ""));
        const text = Buffer.from(spell(""));
        const chunks = Array.from({ length: Math.ceil(text.length / size) }, (_, index) =>
          text.subarray(index * size, (index + 1) * size),
        );
        const [fast, slow] = [
          await compileList(chunks, KEY, { name: "test", role: "block", format }),
          await compile(spell(" "), { format }),
        ];
        expect(fast).toEqual(slow);
      },
    ),
    { numRuns: 500 },
  );
});
