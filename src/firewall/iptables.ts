import { existsSync } from "node:fs";
import { buildTables, PREFIX, type TableRules } from "./iptables-rules.ts";
import { NfTablesTraces } from "./nf-tables-traces.ts";
import type { Backend, Plan } from "./plan.ts";
import { findTool, runTool } from "./tool.ts";

/** By table, the lines that iptables-save prints, without their counters. */
type Ruleset = Map<string, string[]>;

const OUR_CHAIN = new RegExp(`^:(${PREFIX}_\\w+) `);
const OUR_RULE = new RegExp(`^-A ${PREFIX}_`);
const OUR_JUMP = new RegExp(`^-A \\S+ -j ${PREFIX}_\\w+$`);
const QUEUEING_CHAINS = { raw: ["PREROUTING", "OUTPUT"], mangle: ["INPUT", "FORWARD", "OUTPUT"] };

function parseRuleset(text: string): Ruleset {
  const tables = text
    .split(/^\*/m)
    .slice(1)
    .map((section) => section.replace(/ \[\d+:\d+\]$/gm, " ").split("\n"));
  return new Map(tables.map(([name, ...lines]) => [name, lines]));
}

function rulesOf(lines: readonly string[], chain: string): string[] {
  return lines.filter((line) => line.startsWith(`-A ${chain} `));
}

/** An owner's rule that can let a packet leave `chain` before it reaches the chain's end. */
function findExit(lines: readonly string[], chain: string, seen = new Set<string>()): string | undefined {
  const builtIn = seen.size === 0;
  seen.add(chain);
  for (const rule of rulesOf(lines, chain).filter((line) => !OUR_JUMP.test(line))) {
    const [, verb, target] = / -([jg]) (\S+)/.exec(rule.replace(/"(\\.|[^"\\])*"/g, "")) ?? [];
    if (["ACCEPT", "NFQUEUE", "QUEUE"].includes(target) || (builtIn && (target === "RETURN" || verb === "g")))
      return rule;
    const exit = target && !seen.has(target) && findExit(lines, target, seen);
    if (exit) return exit;
  }
  return undefined;
}

function findShadow(ruleset: Ruleset): string | undefined {
  const exits = Object.entries(QUEUEING_CHAINS).flatMap(([table, chains]) => {
    return chains
      .map((chain) => findExit(ruleset.get(table) ?? [], chain))
      .map((exit) => exit && `-t ${table} ${exit}`);
  });
  return exits.find(Boolean);
}

/** The owner's rules that copy the whole connection mark. We tidy up straight after each: an ACCEPT often follows. */
function findRestores(lines: readonly string[]): { chain: string; place: number; rule: string }[] {
  const theirs = lines.filter((line) => line.startsWith("-A ") && !OUR_JUMP.test(line));
  return [...Map.groupBy(theirs, (rule) => rule.split(" ")[1])].flatMap(([chain, rules]) => {
    return rules.flatMap((rule, index) =>
      /--restore-mark .*--ctmask 0xffffffff/.test(rule) ? [{ chain, place: index + 1, rule }] : [],
    );
  });
}

/** One table's part of the input for iptables-restore: from the `present` lines to the `wanted` rules. */
function formatChange(table: string, present: readonly string[], wanted?: TableRules): string {
  const chains = Object.entries(wanted?.chains ?? {}).map(([name, rules]) => ({ name: `${PREFIX}_${name}`, rules }));
  const stale = present
    .flatMap((line) => OUR_CHAIN.exec(line)?.[1] ?? [])
    .filter((old) => !chains.some(({ name }) => name === old));
  const lines = [
    ...[...chains.map(({ name }) => name), ...stale].map((name) => `:${name} - [0:0]`), // Creates it, or empties it.
    ...present.filter((line) => OUR_JUMP.test(line)).map((line) => line.replace("-A", "-D")),
    ...chains.flatMap(({ name, rules }) => rules.filter(Boolean).map((rule) => `-A ${name} ${rule}`)),
    ...(wanted?.chains.TIDY ? findRestores(present).toReversed() : []).map(
      ({ chain, place }) => `-I ${chain} ${place + 1} -j ${PREFIX}_TIDY`,
    ),
    ...Object.entries(wanted?.jumps ?? {}).map(
      ([from, to]) => `${to === "APPLY" ? "-I" : "-A"} ${from} -j ${PREFIX}_${to}`,
    ),
    ...stale.map((name) => `-X ${name}`),
  ];
  return lines.length === 0 ? "" : `*${table}\n${lines.join("\n")}\nCOMMIT\n`;
}

function describeOurs(ruleset: Ruleset): string[] {
  const ours = [...ruleset].flatMap(([table, lines]) => {
    const places = lines
      .filter((line) => OUR_JUMP.test(line))
      .map((jump) => {
        const rules = rulesOf(lines, jump.split(" ")[1]);
        return `${jump} in place: ${jump === (jump.endsWith("_APPLY") ? rules[0] : rules.at(-1))}`;
      });
    return [...lines.filter((line) => OUR_CHAIN.test(line) || OUR_RULE.test(line)), ...places].map(
      (line) => `${table} ${line}`,
    );
  });
  const restores = findRestores(ruleset.get("mangle") ?? []).map(({ rule }) => `restore ${rule}`);
  return ours.length === 0 ? [] : [...ours, ...restores, `shadowed: ${findShadow(ruleset) !== undefined}`];
}

export class IptablesBackend implements Backend {
  readonly name = "iptables";
  usesNfTables = false;
  private readonly tools = existsSync("/proc/self/net/if_inet6") ? ["iptables", "ip6tables"] : ["iptables"];
  private traces: NfTablesTraces | undefined;

  /** iptables cannot ask the kernel without doing it, so it is done in a network namespace made for the purpose. */
  async probe(plan: Plan): Promise<void> {
    const input = buildTables(plan, false, false).map((rules) => formatChange(rules.table, [], rules));
    const restore = findTool("iptables-restore");
    if (restore && findTool("unshare")) await runTool("unshare", ["-n", restore, "--noflush"], input.join(""));
    else await runTool("iptables-restore", ["--noflush", "--test"], input.join(""));
  }

  async apply(plan: Plan): Promise<string[]> {
    this.traces ??= await NfTablesTraces.note();
    const shadows = await this.forEachFamily(async (tool, ruleset) => {
      const shadow = findShadow(ruleset);
      await this.change(tool, ruleset, buildTables(plan, tool === "ip6tables", shadow !== undefined));
      return shadow && `${tool} ${shadow}`;
    });
    const effect =
      "Filtering happens in the security table instead, where a blocked connection is reset only when it sends again.";
    return shadows.filter(Boolean).map((rule) => `the rule "${rule}" would let packets pass our chain. ${effect}`);
  }

  async describe(): Promise<string> {
    return (await this.forEachFamily(async (tool, ruleset) => describeOurs(ruleset).map((line) => `${tool} ${line}`)))
      .flat()
      .join("\n");
  }

  async remove(): Promise<void> {
    await this.forEachFamily((tool, ruleset) => this.change(tool, ruleset, []));
    if (this.usesNfTables) await this.traces?.remove();
  }

  /** Waits for both, so that a failure of one leaves nothing running behind the caller's cleanup. */
  private async forEachFamily<Result>(work: (tool: string, ruleset: Ruleset) => Promise<Result>): Promise<Result[]> {
    const results = this.tools.map(async (tool) => {
      const text = await runTool(`${tool}-save`, []);
      if (text !== "") this.usesNfTables = text.includes("(nf_tables)");
      return work(tool, parseRuleset(text));
    });
    await Promise.allSettled(results);
    return Promise.all(results);
  }

  /** Each table changes in one step. Rules that queue go before those that act on the verdicts do. */
  private async change(tool: string, ruleset: Ruleset, wanted: TableRules[]): Promise<void> {
    const unwanted = ["security", "raw", "mangle", "filter"].filter(
      (table) => !wanted.some((rules) => rules.table === table),
    );
    const input = [
      ...wanted.map((rules) => formatChange(rules.table, ruleset.get(rules.table) ?? [], rules)),
      ...unwanted.map((table) => formatChange(table, ruleset.get(table) ?? [])),
    ].join("");
    if (input !== "") await runTool(`${tool}-restore`, ["--noflush", "--wait"], input);
  }
}
