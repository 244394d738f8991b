import { describe, setDefaultTimeout, test } from "bun:test";
import { existsSync } from "node:fs";
import { BINARY, SLOWNESS } from "./programs.ts";

export const CORPUS = process.env.BLOCKDOMAINS_CORPUS;

function findMissing(need) {
  if (need === "root") return process.getuid() !== 0 && "root";
  if (need === "corpus") return !CORPUS && "BLOCKDOMAINS_CORPUS";
  if (need === "vm") return !process.env.BLOCKDOMAINS_VM && "test/lab/in-vm";
  const path = need === "binary" ? BINARY : need;
  return !(path.includes("/") ? existsSync(path) : Bun.which(path)) && path;
}

/** Like `describe`. Needs are "root", "corpus", "binary", "vm", programs and paths. In CI a missing one is a failure. */
export function describeWith(needs, name, body) {
  setDefaultTimeout(60_000 * SLOWNESS);
  const missing = needs.map(findMissing).filter(Boolean).join(", ");
  if (!missing) return describe(name, body);
  const title = `${name}: cannot run without ${missing}`;
  if (!process.env.CI) console.warn(`skipped ${title}`);
  (process.env.CI ? test : test.skip)(title, () => {
    throw new Error(title);
  });
}
