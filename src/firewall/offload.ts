import { hex, type Marks } from "./marks.ts";
import { runTool } from "./tool.ts";

/** fw4 runs the files here after its own ruleset, at every start and reload. */
export const FW4_INCLUDE = "/usr/share/nftables.d/ruleset-post/90-blockdomains.nft";

export function holdBits(marks: Marks): string {
  return hex(marks.watch | marks.block);
}

/**
 * Keeps a connection from the flowtable until it is allowed. One that we never mark is offloaded as ever. It says
 * "confirmed", that is, past the firewall once, since UDP is offloaded at its second packet even if none has answered.
 */
export function guardCommand(chain: string, marks: Marks): string {
  return `insert rule ${chain} ct status confirmed ct mark and ${holdBits(marks)} != 0 accept comment "blockdomains"`;
}

/** The chains, as `family table chain`, that offload connections before we have seen their names. */
export function findUnguardedChains(ruleset: string, marks: Marks): string[] {
  const guards = [`ct mark & ${holdBits(marks)}`, `ct mark & ${hex(marks.allow)}`];
  const unguarded = new Set<string>();
  let table = "";
  let chain = "";
  let guarded = false;
  for (const line of ruleset.split("\n")) {
    table = /^table (\S+ \S+)/.exec(line)?.[1] ?? table;
    const opened = /^\tchain (\S+)/.exec(line)?.[1];
    if (opened) [chain, guarded] = [opened, false];
    guarded ||= guards.some((guard) => line.includes(guard));
    if (!guarded && /\bflow (add|offload) @/.test(line)) unguarded.add(`${table} ${chain}`);
  }
  return [...unguarded];
}

/** "" where there is no nft, and so no flowtable. */
export function listNftRuleset(): Promise<string> {
  return runTool("nft", ["--stateless", "--terse", "list", "ruleset"]).catch(() => "");
}

export function describeUnguarded(chain: string, marks: Marks): [problem: string, remedy: string] {
  const remedy =
    chain === "inet fw4 forward" ? `Put this line in ${FW4_INCLUDE} and run "fw4 reload"` : "Add this to your ruleset";
  return [
    `the chain ${chain} hands connections to a flowtable before their names are seen, so they are not filtered`,
    `${remedy}: ${guardCommand(chain, marks)}`,
  ];
}
