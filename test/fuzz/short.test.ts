import { expect, test } from "bun:test";
import { Fuzzer, TARGETS } from "./fuzzer.ts";

test.each(Object.entries(TARGETS))("the %s reader survives mutated input", async (target, share) => {
  const fuzzer = new Fuzzer(1);
  const survive = async () => {
    for (let round = 0; round < 20_000 * share; round++) await fuzzer[target]();
  };
  await expect(survive()).resolves.toBeUndefined();
});
