import type { Format, FormatName } from "../format.ts";
import { acl } from "./acl.ts";
import { dnsmasq } from "./dnsmasq.ts";
import { adblock, hosts, plain, regex, squid, wildcard } from "./mixed.ts";
import { rpz } from "./rpz.ts";
import { unbound } from "./unbound.ts";

/** A line speaks for the first of these that finds it typical. */
const FORMATS: readonly Format[] = [dnsmasq, unbound, rpz, hosts, adblock, regex, wildcard, squid, plain, acl];
const MAX_VOTES = 2000;

export function findFormat(name: FormatName): Format {
  return FORMATS.find((format) => format.name === name) as Format;
}

/** The format that most lines at a list's start are typical of. */
export function guessFormat(start: string): Format {
  const votes = new Map<Format, number>([[plain, 0]]);
  let count = 0;
  for (const [text] of start.matchAll(/[^\r\n]+/g)) {
    const line = text.slice(0, 512).trim();
    const format = /^[#!;]/.test(line) ? undefined : FORMATS.find(({ typical }) => typical.test(line));
    if (format) votes.set(format, (votes.get(format) ?? 0) + 1);
    if (format && ++count === MAX_VOTES) break;
  }
  return [...votes].reduce((best, next) => (next[1] > best[1] ? next : best))[0];
}
