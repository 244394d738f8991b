import { covers, type Prefix } from "../packet/address.ts";
import type { FingerprintKey } from "./fingerprint.ts";
import { type Match, Matcher, type RuleList } from "./matcher.ts";

/** A set of groups is a bit mask. */
export const MAX_GROUPS = 31;

export interface Group {
  name: string;
  macs: number[];
  prefixes: Prefix[];
}

/** What changes with a reload. */
export interface Rules {
  key: FingerprintKey;
  groups: Group[];
  /** `groups` is 0 for a list that applies to everyone. */
  lists: { list: RuleList; groups: number }[];
}

/** What changes by itself, and is worked out off the packet path. */
export interface Conditions {
  /** By list: its schedule, if it has one, is in force. */
  active: boolean[];
  paused: boolean;
  pausedGroups: number;
  /** Hosts that this machine is fetching a list from. */
  downloading: string[];
  /** The resolvers that devices share, besides this machine. */
  resolvers: Prefix[];
}

export interface Client {
  address: Uint8Array;
  mac: number;
  /** It is this machine. */
  local: boolean;
}

/** `alias` is the CNAME target that the rule matched, when it was not the name itself. */
export type Decision = Match & { alias?: string };

const NO_ALIASES: readonly string[] = [];

export function groupsOf(groups: readonly Group[], address: Uint8Array, mac: number): number {
  let mask = 0;
  for (let index = 0; index < groups.length; index++) {
    const { macs, prefixes } = groups[index];
    if (macs.includes(mac) || covers(prefixes, address)) mask |= 1 << index;
  }
  return mask;
}

/** Decides on a name for a client at one moment. Undefined means that nothing covers it, so it is allowed. */
export class Policy {
  readonly rules: Rules;
  readonly conditions: Conditions;
  readonly matcher: Matcher;
  private readonly listsByGroups = new Map<number, RuleList[]>();

  constructor(rules: Rules, conditions: Conditions, matcher = new Matcher(rules.key)) {
    this.rules = rules;
    this.conditions = conditions;
    this.matcher = matcher;
  }

  isPaused(groups: number): boolean {
    return this.conditions.paused || (groups & this.conditions.pausedGroups) !== 0;
  }

  listsFor(groups: number): readonly RuleList[] {
    let lists = this.listsByGroups.get(groups);
    if (!lists) {
      const applies = ({ groups: wanted }: Rules["lists"][number], index: number): boolean =>
        !this.isPaused(groups) && this.conditions.active[index] && (wanted === 0 || (wanted & groups) !== 0);
      lists = this.rules.lists.filter(applies).map(({ list }) => list);
      this.listsByGroups.set(groups, lists);
    }
    return lists;
  }

  /** A rule for the name itself, also one that allows it, goes before those for its CNAME targets. */
  decideFor(groups: number, name: string, aliases = NO_ALIASES): Decision | undefined {
    const lists = this.listsFor(groups);
    const match = this.matcher.match(name, lists);
    for (let index = 0; !match && index < aliases.length; index++) {
      const aliasMatch = this.matcher.match(aliases[index], lists, true);
      if (aliasMatch?.blocked) return { ...aliasMatch, alias: aliases[index] };
    }
    return match;
  }

  decide(client: Client, name: string, isDns: boolean, aliases = NO_ALIASES): Decision | undefined {
    if (client.local && this.conditions.downloading.includes(name)) return undefined;
    if (!isDns || !this.isResolver(client))
      return this.decideFor(groupsOf(this.rules.groups, client.address, client.mac), name, aliases);
    // A shared resolver asks for all devices, and caches what it hears: refuse it only what all are refused.
    const decision = this.decideFor(0, name, aliases);
    const exempt =
      decision?.blocked && this.rules.groups.some((_, index) => !this.decideFor(1 << index, name, aliases)?.blocked);
    return exempt ? undefined : decision;
  }

  isResolver({ local, address }: Client): boolean {
    return local || covers(this.conditions.resolvers, address);
  }

  /** A rule allows the name in so many words, for everyone or for some group. */
  allowsForAnyone(name: string): boolean {
    const allows = (groups: number): boolean => this.decideFor(groups, name)?.blocked === false;
    return allows(0) || this.rules.groups.some((_, index) => allows(1 << index));
  }
}
