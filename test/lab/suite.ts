import { afterAll, beforeAll } from "bun:test";
import { Scratch, SLOWNESS } from "../support/programs.ts";
import { Lab } from "./lab.ts";
import { BLOCKED, NGINX } from "./servers.ts";

export const LAB = ["root", "binary", "ip", "nsenter", "nft", "iptables", "curl", "openssl", NGINX];
/** The config for each place in which the kernel can hold a connection's state. */
export const STATES = [
  ["labels", ""],
  ["marks", "[filter]\nmark_mask = 0x07000000\n"],
];
const LISTS = { "blocked/ads.acl": `# A comment.\n.${BLOCKED}\n` };

/**
 * One lab for the tests of the enclosing `describe`. `prepare` starts its servers. Each test may `filter` on files
 * of its own, which go when the lab does.
 */
export function useLab(prepare = () => {}, options = undefined) {
  const scratches = [];
  const suite = {
    files(files = {}) {
      scratches.push(new Scratch({ ...LISTS, ...files }));
      return scratches.at(-1);
    },
    filter: (files, words, more) => suite.router.filter(suite.files(files), words, more),
  };
  beforeAll(async () => {
    suite.lab = await Lab.create(options);
    const { client, other, router, server } = suite.lab;
    Object.assign(suite, { client, other, router, server });
    await prepare(suite);
  }, 60_000 * SLOWNESS);
  afterAll(async () => {
    await suite.lab?.close();
    for (const scratch of scratches) scratch[Symbol.dispose]();
  }, 30_000 * SLOWNESS);
  return suite;
}
