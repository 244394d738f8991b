import { formatMac, formatPrefix, type Prefix } from "../packet/address.ts";
import { AFTER_FILTER } from "./nft-rules.ts";
import { type Chains, deleteTable, findTable, formatTable } from "./nft-syntax.ts";
import type { Plan, Rule } from "./plan.ts";
import type { Rulesets } from "./rulesets.ts";
import { runTool } from "./tool.ts";

const TABLE = "blockdomains_addresses";
/** Ahead of conntrack, and of the owner's filter, which may hand a connection to a flowtable. */
const [BEFORE_CONNTRACK, BEFORE_FILTER] = [-310, -120];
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
  reason: string;
}

/** `sets` include "banned" and "never". The first of `rules` that matches decides. */
export interface AddressPlan {
  action: Plan["action"];
  sets: AddressSet[];
  rules: AddressRule[];
}

function formatRules({ blocks, set, clients, localOnly, reason }: AddressRule, hook: "forward" | "output"): Rule[] {
  if (localOnly && hook === "forward") return [];
  return FAMILIES.flatMap(({ size, suffix, keyword }) => {
    const sources = clients?.flatMap((client) => {
      if (typeof client === "number") return hook === "forward" ? [`ether saddr ${formatMac(client)}`] : [];
      return client.address.length === size ? [`${keyword} saddr ${formatPrefix(client)}`] : [];
    });
    const target = set ? `${keyword} daddr @${set}${suffix}` : `meta nfproto ipv${suffix}`;
    return (sources ?? [""]).map(
      (source): Rule => [`${source} ${target} ${blocks ? "goto refuse" : "accept"}`, reason],
    );
  });
}

function buildChains({ action, rules }: AddressPlan): Chains {
  const banned = (side: string): Rule[] =>
    FAMILIES.map(({ suffix, keyword }) => [
      `${keyword} ${side} @banned${suffix} ${keyword} ${side} != @never${suffix} drop`,
      "banned",
    ]);
  const outbound = (hook: "forward" | "output"): Chains => ({
    [`early_${hook}`]: {
      hook: [hook, BEFORE_FILTER],
      rules: [...banned("daddr"), [`ct status confirmed goto listed_${hook}`, "the owner's filter has let it open"]],
    },
    [`late_${hook}`]: {
      hook: [hook, AFTER_FILTER],
      rules: [
        ["ct status confirmed accept", "it was looked up before the filter"],
        [`goto listed_${hook}`, "only now, so that what the owner drops is not answered"],
      ],
    },
    [`listed_${hook}`]: {
      rules: [
        ["ct direction reply accept", "a list stops connections to an address, and not answers"],
        ["icmpv6 type != echo-request accept", "IPv6 needs it to find its neighbours"],
        ["fib daddr type { local, broadcast, multicast } accept", "not for another host"],
        ...rules.flatMap((rule) => formatRules(rule, hook)),
      ],
    },
  });
  return {
    prerouting: { hook: ["prerouting", BEFORE_CONNTRACK], rules: banned("saddr") },
    ...outbound("forward"),
    ...outbound("output"),
    refuse: {
      rules: [
        ["tcp flags & rst == rst accept", "a client's own reset lets the server go too"],
        action === "reject" && ["meta l4proto tcp reject with tcp reset", "action = reject"],
        action === "reject"
          ? ["reject with icmpx type port-unreachable", "action = reject"]
          : ["drop", "action = drop"],
      ],
    },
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
      applied ? `flush table inet ${TABLE}\n` : `${deleteTable(TABLE)}add table inet ${TABLE}\n`,
      ...stale.flatMap((name) => FAMILIES.map(({ suffix }) => `delete set inet ${TABLE} ${name}${suffix}\n`)),
      ...plan.sets.filter(({ name, version }) => applied?.get(name) !== version).map(formatSet),
      formatTable(TABLE, buildChains(plan)),
    ];
    await runTool("nft", ["-f", "-"], script.join(""));
    this.applied = new Map(plan.sets.map(({ name, version }) => [name, version]));
  }

  describe(rulesets: Rulesets): string {
    return findTable(rulesets, TABLE);
  }

  async remove(rulesets: Rulesets): Promise<void> {
    this.applied = undefined;
    if (!rulesets.failures.nft && this.describe(rulesets)) await runTool("nft", ["-f", "-"], deleteTable(TABLE));
  }
}
