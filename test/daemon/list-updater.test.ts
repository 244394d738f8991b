import { afterEach, expect, setSystemTime, test } from "bun:test";
import { loadConfig } from "../../src/config/config.ts";
import { ListUpdater } from "../../src/daemon/list-updater.ts";
import { findSources } from "../../src/lists/sources.ts";
import { updateSubscription } from "../../src/lists/subscription.ts";
import { Scratch } from "../support/programs.ts";

const DAY = 86_400_000;
afterEach(() => setSystemTime());

function subscribe(answer) {
  let requests = 0;
  const server = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: () => ++requests && answer() });
  const files = new Scratch({ "config.toml": `[lists.ads]\nsource = "${server.url}"\n` });
  const [source] = findSources(loadConfig(files.paths), files.paths, []);
  const updater = new ListUpdater({ exempt: async () => {}, onChecked: async () => {} });
  return {
    source,
    updater,
    /** The requests so far, after one more check. */
    async check() {
      updater.check();
      await updater.running;
      return requests;
    },
    [Symbol.dispose]() {
      server.stop(true);
      files[Symbol.dispose]();
    },
  };
}

test("a copy is fetched again when the clock jumps past its age, and not for a small step", async () => {
  using list = subscribe(() => new Response("ads.example\n"));
  await updateSubscription(list.source, { beforeHost: async () => {} });
  list.updater.setLists([{ source: list.source, hasCopy: true }]);
  setSystemTime(Date.now() + DAY / 24);
  expect(await list.check()).toBe(1);
  setSystemTime(Date.now() + 30 * DAY);
  expect([await list.check(), await list.check()]).toEqual([2, 2]);
});

test.each([
  ["is tried again at once", {}, 2],
  ["still waits for Retry-After", { "retry-after": "3600" }, 1],
])("after a jump, a download that has failed %s", async (_title, headers, requests) => {
  using list = subscribe(() => new Response("", { status: 503, headers }));
  list.updater.setLists([{ source: list.source, hasCopy: false }]);
  expect([await list.check(), await list.check()]).toEqual([1, 1]);
  setSystemTime(Date.now() + 30 * DAY);
  expect(await list.check()).toBe(requests);
});

test.each([
  ["120", 120_000],
  ["Thu, 01 Jan 2015 01:00:00 GMT", 3_600_000],
  ["99999999999", DAY],
  ["soon", undefined],
])("Retry-After: %s", async (after, wait) => {
  const headers = { "retry-after": after, date: "Thu, 01 Jan 2015 00:00:00 GMT" };
  using list = subscribe(() => new Response("", { status: 429, headers }));
  const error = await updateSubscription(list.source, { beforeHost: async () => {} }).catch((error) => error);
  expect([error.message, error.wait]).toEqual([expect.stringContaining("429"), wait]);
});
