import { UserError } from "../errors.ts";
import { describeSource } from "../lists/sources.ts";
import { formatPrefix, parseAddress } from "../packet/address.ts";
import { findAddressRules } from "../policy/address-table.ts";
import { parseTypedName } from "../policy/domain.ts";
import type { Match, RuleList } from "../policy/matcher.ts";
import type { Policy } from "../policy/policy.ts";
import { isBlocking, ruleEffect, ruleLine } from "../policy/rule.ts";
import { findBan } from "../state/ban-store.ts";
import type { RulesInForce } from "./in-force.ts";

/** What `check` prints. */
export interface Explanation {
  name: string;
  verdict: "blocked" | "allowed";
  rule?: string;
  list?: string;
  line?: number;
  file?: string;
  /** The banned address or prefix that covers it. */
  ban?: string;
  /** The groups that the client is in. */
  groups?: string[];
  /** The conditions under which the deciding list applies, and why other lists that cover the name do not. */
  notes?: string[];
}

/** Of the address entries that match, the one with the lowest number decides. */
export function rankAddressRule({ role, important }: RuleList, blocks: boolean): number {
  return (role === "block" && !important ? 2 : 0) + Number(blocks);
}

export function matchAddress(
  inForce: RulesInForce,
  address: Uint8Array,
  lists: readonly RuleList[],
): Match | undefined {
  const matches = inForce.lists
    .filter(({ list }) => lists.includes(list))
    .flatMap(({ list, addresses }) =>
      findAddressRules(addresses, address).map(({ prefix, rule }): Match => {
        return {
          blocked: list.role === "block" && isBlocking(ruleEffect(rule)),
          list,
          rule: formatPrefix(prefix),
          line: ruleLine(rule),
        };
      }),
    );
  return matches.sort((a, b) => rankAddressRule(a.list, a.blocked) - rankAddressRule(b.list, b.blocked))[0];
}

export type IsProtected = (from: "lists" | "bans", address: Uint8Array) => boolean;

/** For whom and when a name is to be explained. What only an address needs is asked for only then. */
export interface Circumstances {
  inForce: RulesInForce;
  policy: Policy;
  /** The client's mask. */
  groups: number;
  isProtected: IsProtected;
  time: number;
}

export function explain(typed: string, { inForce, policy, groups, isProtected, time }: Circumstances): Explanation {
  const name = parseTypedName(typed);
  if (name === undefined) throw new UserError(`"${typed.slice(0, 300)}" is not a domain name, a URL or an address.`);
  const address = parseAddress(name);
  const ban = address && findBan(inForce.bans, address, time)?.address;
  if (ban && !isProtected("bans", address))
    return { name, verdict: "blocked", ban, notes: [`${ban} is banned; "unban" lifts that`] };
  const notes: string[] = [];
  const find = (lists: readonly RuleList[]): Match | undefined => {
    const listed = address && matchAddress(inForce, address, lists);
    if (!listed?.blocked || !address || !isProtected("lists", address))
      return listed ?? policy.matcher.match(name, lists);
    notes.push(
      `list ${listed.list.name} covers it, but this machine, its LAN and the never-ban list are never blocked`,
    );
    return undefined;
  };

  const applying = policy.listsFor(groups);
  const match = find(applying);
  for (const [index, { list, groups: wanted }] of policy.rules.lists.entries()) {
    const { schedule } = inForce.lists[index - 1]?.source ?? {};
    const audience = `group ${inForce.groupNames(wanted).join(" or ")}`;
    if (list === match?.list) {
      if (wanted !== 0) notes.push(`list ${list.name} is for ${audience}`);
      if (schedule) notes.push(`schedule ${schedule} is in force`);
    }
    const other = applying.includes(list) ? undefined : find([list]);
    if (!other || other.blocked === (match?.blocked ?? false)) continue;
    const reasons = [
      policy.isPaused(groups) && "blocking is paused",
      wanted !== 0 && (wanted & groups) === 0 && `it is only for ${audience}`,
      !policy.conditions.active[index] && `schedule ${schedule} is not in force`,
    ];
    notes.push(
      `list ${list.name} would ${other.blocked ? "block" : "allow"} it, but ${reasons.filter(Boolean).join(", and ")}`,
    );
  }

  const source = match && inForce.lists.find(({ list }) => list === match.list)?.source;
  return {
    name,
    verdict: match?.blocked ? "blocked" : "allowed",
    rule: match?.rule,
    list: match?.list.name,
    line: match?.line,
    file: source && describeSource(source),
    groups: groups === 0 ? undefined : inForce.groupNames(groups),
    notes: notes.length === 0 ? undefined : notes,
  };
}
