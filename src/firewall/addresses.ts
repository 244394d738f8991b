import { formatMac, formatPrefix, type Prefix } from "../packet/address.ts";
import { type Chains, deleteTable, formatTable, hookOn, listTable, refuseRules } from "./nft.ts";
import type { Plan } from "./plan.ts";
import { findTool, runTool } from "./tool.ts";

const TABLE = "blockdomains_addresses";
const FAMILIES = [
  { size: 4, suffix: "4", keyword: "ip", type: "ipv4_addr" },
  { size: 16, suffix: "6", keyword: "ip6", type: "ipv6_addr" },
];

/** `version` is compared with `===`: a set is sent to the kernel again only when it differs. */
export interface AddressSet {
  name: string;
  version: unknown;
  prefixes(): Iterable<Prefix>;
}

/** Connections to the addresses in `set` (to any, without one) from `clients` (from anyone, without them). */
export interface AddressRule {
  blocks: boolean;
  set?: string;
  clients?: (Prefix | number)[];
  /** Only for what this machine sends. */
  localOnly?: boolean;
}

/** `sets` include "banned" and "never". The first of `rules` that matches decides. */
export interface AddressPlan {
  action: Plan["action"];
  sets: AddressSet[];
  rules: AddressRule[];
}

function formatRules({ blocks, set, clients, localOnly }: AddressRule, hook: "forward" | "output"): string[] {
  if (localOnly && hook === "forward") return [];
  return FAMILIES.flatMap(({ size, suffix, keyword }) => {
    const sources = clients?.flatMap((client) => {
      if (typeof client === "number") return hook === "forward" ? [`ether saddr ${formatMac(client)}`] : [];
      return client.address.length === size ? [`${keyword} saddr ${formatPrefix(client)}`] : [];
    });
    const target = set ? `${keyword} daddr @${set}${suffix}` : `meta nfproto ipv${suffix}`;
    return (sources ?? [""]).map((source) => `${source} ${target} ${blocks ? "goto refuse" : "return"}`);
  });
}

function buildChains({ action, rules }: AddressPlan): Chains {
  const banned = (side: string): string[] =>
    FAMILIES.map(
      ({ suffix, keyword }) => `${keyword} ${side} @banned${suffix} ${keyword} ${side} != @never${suffix} drop`,
    );
  // Lists stop connections to an address, so answers pass, and so does what IPv6 needs to find its neighbours.
  const listed = (hook: "forward" | "output"): string[] => [
    hookOn(hook, -120),
    ...banned("daddr"),
    "ct direction reply return",
    "icmpv6 type != echo-request return",
    "fib daddr type { local, broadcast, multicast } return",
    ...rules.flatMap((rule) => formatRules(rule, hook)),
  ];
  return {
    refuse: refuseRules(action),
    prerouting: [hookOn("prerouting", -310), ...banned("saddr")],
    forward: listed("forward"),
    output: listed("output"),
  };
}

function formatSet({ name, prefixes }: AddressSet): string {
  const all = [...prefixes()];
  return FAMILIES.map(({ size, suffix, type }) => {
    const set = `inet ${TABLE} ${name}${suffix}`;
    const elements = all.filter(({ address }) => address.length === size).map(formatPrefix);
    const fill = elements.length === 0 ? "" : `add element ${set} { ${elements.join(", ")} }\n`;
    return `add set ${set} { type ${type}; flags interval; auto-merge; }\nflush set ${set}\n${fill}`;
  }).join("");
}

/** Bans and the addresses in lists: a table of its own, with either back end, that exists only once it is needed. */
export class AddressFirewall {
  private applied: Map<string, unknown> | undefined;

  /** With `afresh`, nothing that the kernel had is relied on. */
  async apply(plan: AddressPlan, afresh: boolean): Promise<void> {
    const applied = afresh ? undefined : this.applied;
    this.applied = undefined;
    const stale = [...(applied?.keys() ?? [])].filter((name) => !plan.sets.some((set) => set.name === name));
    const script = [
      applied
        ? `flush table inet ${TABLE}\n`
        : `${(await this.describe()) ? deleteTable(TABLE) : ""}add table inet ${TABLE}\n`,
      ...stale.flatMap((name) => FAMILIES.map(({ suffix }) => `delete set inet ${TABLE} ${name}${suffix}\n`)),
      ...plan.sets.filter(({ name, version }) => applied?.get(name) !== version).map(formatSet),
      formatTable(TABLE, buildChains(plan)),
    ];
    await runTool("nft", ["-f", "-"], script.join(""));
    this.applied = new Map(plan.sets.map(({ name, version }) => [name, version]));
  }

  async describe(): Promise<string> {
    return findTool("nft") ? listTable(TABLE) : "";
  }

  async remove(): Promise<void> {
    this.applied = undefined;
    if (await this.describe().catch(() => "")) await runTool("nft", ["-f", "-"], deleteTable(TABLE));
  }
}
