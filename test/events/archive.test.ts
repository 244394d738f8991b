import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { appendFileSync, readdirSync, readFileSync, statSync, truncateSync } from "node:fs";
import { parseConfig } from "../../src/config/config.ts";
import { Archive } from "../../src/events/archive.ts";
import { FrameKind, formatFrame, HistoryFiles } from "../../src/events/history-files.ts";
import { findEntries } from "../../src/events/history-queries.ts";
import { Scratch } from "../support/programs.ts";

const DAY = 86_400_000;
const SETTINGS = parseConfig("", "").log;
let lastId = 0;

async function store(scratch, names, settings = {}) {
  const archive = new Archive(scratch.path, { ...SETTINGS, ...settings });
  const time = new Date().toISOString();
  for (const name of names)
    archive.add({ id: ++lastId, time, verdict: "blocked", protocol: "tls", name, client: "192.0.2.2" }, Date.now());
  await archive.save();
  return archive;
}
const readEntries = (scratch) => findEntries(new Archive(scratch.path, SETTINGS).readEntries(0), () => true, 1e6, {});
const readNames = async (scratch) => (await readEntries(scratch)).map(({ name }) => name);
const count = (archive) => archive.sumCounts({ since: Date.now() - DAY }, { groups: [], devices: [] });
const listFiles = (scratch) =>
  readdirSync(scratch.file("history"))
    .sort()
    .map((name) => scratch.file(`history/${name}`));

test("a write that is torn at any byte loses only itself, and the next one is read", async () => {
  using whole = new Scratch();
  await store(whole, ["first.example"]);
  const [path] = listFiles(whole);
  const start = statSync(path).size;
  await store(whole, ["torn.example"]);
  const bytes = readFileSync(path);
  for (let size = start; size < bytes.length; size += 13) {
    using scratch = new Scratch({ [path.slice(whole.path.length)]: bytes.subarray(0, size) });
    await store(scratch, ["later.example"]);
    expect((await readNames(scratch)).filter((name) => name !== "torn.example")).toEqual([
      "first.example",
      "later.example",
    ]);
  }
});

test("so do zeros and garbage at the end, as a file system leaves them", async () => {
  using scratch = new Scratch();
  await store(scratch, ["a.example"]);
  truncateSync(listFiles(scratch)[0], 4096);
  await store(scratch, ["b.example"]);
  appendFileSync(listFiles(scratch)[0], Buffer.alloc(50, 0xff));
  await store(scratch, ["c.example"]);
  expect(await readNames(scratch)).toEqual(["a.example", "b.example", "c.example"]);
});

test("in a flood a write stays within 32 KiB, and the total stays right", async () => {
  using scratch = new Scratch();
  await store(
    scratch,
    Array.from({ length: 5000 }, (_, index) =>
      index % 2 ? "often.example" : `${randomBytes(30).toString("hex")}.example`,
    ),
  );
  expect(statSync(listFiles(scratch)[0]).size).toBeLessThanOrEqual(32 * 1024);
  const { blocked, names } = await count(new Archive(scratch.path, SETTINGS));
  expect([blocked, names[0]]).toEqual([5000, ["often.example", 2500]]);
});

test("the days past `keep` go, and then the oldest past `max_size`", async () => {
  using scratch = new Scratch();
  const files = new HistoryFiles(scratch.path);
  for (const age of [40, 3, 2, 1]) {
    const time = Date.now() - age * DAY;
    await files.append(formatFrame(FrameKind.counts, [randomBytes(20_000).toString("hex")], time, 1e6), time);
  }
  const before = listFiles(scratch);
  await store(scratch, []);
  expect(listFiles(scratch)).toEqual(before.slice(1));
  await store(scratch, [], { max_size: 90_000 });
  expect(listFiles(scratch)).toEqual(before.slice(2));
});

test("with store = false nothing is written, and the counts are still there", async () => {
  using scratch = new Scratch();
  const archive = await store(scratch, ["a.example"], { store: false });
  expect([readdirSync(scratch.path), (await count(archive)).blocked]).toEqual([["config.toml"], 1]);
});
