import type { Format, FormatName } from "../format.ts";
import { acl } from "./acl.ts";
import { csv } from "./csv.ts";
import { findLayout } from "./csv-layout.ts";
import { dnscrypt } from "./dnscrypt.ts";
import { dnsmasq } from "./dnsmasq.ts";
import { adblock, hosts, plain, regex, squid, wildcard } from "./mixed.ts";
import { rpz } from "./rpz.ts";
import { clash, surge } from "./rule-sets.ts";
import { unbound } from "./unbound.ts";
import { v2fly } from "./v2fly.ts";

/** A line speaks for the first of these that finds it typical. */
const FORMATS: readonly Format[] = [
  dnsmasq,
  unbound,
  rpz,
  clash,
  surge,
  v2fly,
  hosts,
  adblock,
  regex,
  wildcard,
  squid,
  plain,
  dnscrypt,
  csv,
  acl,
];
const BARE_NAMES = [plain, wildcard, squid];
const MAX_VOTES = 2000;

export function findFormat(name: FormatName): Format {
  return FORMATS.find((format) => format.name === name) as Format;
}

/** The lines of a list's start that are not comments. */
export function sampleLines(start: string): string[] {
  const lines = start.matchAll(/[^\r\n]+/g).map(([text]) => text.slice(0, 512).trim());
  return lines
    .filter((line) => !/^([#!;]|\/\/|$)/.test(line))
    .take(MAX_VOTES)
    .toArray();
}

/** The format that most of those lines are typical of. */
export function guessFormat(start: string, lines: readonly string[]): Format {
  if (lines.includes("payload:")) return clash;
  const votes = new Map<Format, number>([[plain, 0]]);
  for (const line of lines) {
    const format = FORMATS.find(({ typical }) => typical.test(line));
    if (format) votes.set(format, (votes.get(format) ?? 0) + 1);
  }
  const [best] = [...votes].reduce((leader, next) => (next[1] > leader[1] ? next : leader));
  if ((best === hosts || BARE_NAMES.includes(best)) && findLayout(start)) return csv;
  // Under a heading such as "type", a row that begins with "domain," is no rule of Surge's.
  if (best === surge && findLayout(start)?.typeColumn !== undefined) return csv;
  // Only the formats that people mix read hosts lines and Adblock rules.
  if (!BARE_NAMES.includes(best) || votes.has(hosts) || votes.has(adblock)) return best;
  const isTold = ({ telltale }: Format): boolean =>
    lines.filter((line) => telltale?.test(line)).length >= Math.min(2, Math.max(1, lines.length / 3));
  return FORMATS.find(isTold) ?? best;
}
