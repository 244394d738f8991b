import type { Topology } from "../../ffi/route.ts";
import { formatPrefix, type Prefix, prefixContains, toPrefix } from "../packet/address.ts";
import { matchesLink } from "../policy/groups.ts";

/** Past this many, the rules name only the attached subnets of the uplinks themselves. */
const MAX_SUBNETS = 64;

/** Where visitors come from: over one of `links`; or over an uplink, from an address that is in none of `subnets`. */
export interface Outside {
  links: string[];
  uplinks: { ipv4: string[]; ipv6: string[] };
  subnets: Prefix[];
}

/** The kernel allows nearly any character in a link's name. From the first that a rule could not hold, it becomes `*`. */
export function toLinkPattern(name: string): string {
  return name.replace(/[^\w.@-].*$/s, "*");
}

function findWidest(prefixes: Prefix[]): Prefix[] {
  const distinct = [...new Map(prefixes.map((prefix) => [formatPrefix(prefix), prefix]))]
    .sort()
    .map(([, prefix]) => prefix);
  return distinct.filter(
    (prefix) => !distinct.some((other) => other.length < prefix.length && prefixContains(other, prefix.address)),
  );
}

/** `configured` is the config's `outside`. */
export function findOutside({ links, addresses, defaultRoutes }: Topology, configured: string[] | undefined): Outside {
  const routes = configured ? [] : defaultRoutes.filter(({ link }) => (links.get(link)?.name ?? "lo") !== "lo");
  const namesOf = (ipv6: boolean): string[] => [
    ...new Set(
      routes.filter((route) => route.ipv6 === ipv6).map(({ link }) => toLinkPattern(links.get(link)?.name ?? "")),
    ),
  ];
  const subnetsOn = (wanted: (link: number) => boolean): Prefix[] =>
    findWidest(
      addresses
        .filter(({ link, address }) => wanted(link) && routes.some(({ ipv6 }) => ipv6 === (address.length === 16)))
        .map(({ address, prefixLength }) => toPrefix(address, prefixLength)),
    );
  const subnets = subnetsOn((link) => links.get(link)?.name !== "lo");
  return {
    links: configured ?? [],
    uplinks: { ipv4: namesOf(false), ipv6: namesOf(true) },
    subnets: subnets.length <= MAX_SUBNETS ? subnets : subnetsOn((link) => routes.some((route) => route.link === link)),
  };
}

/** The indexes of the bridges' ports among the configured links. A rule sees only the bridge, so the worker tells them apart. */
export function findOutsidePorts({ links }: Topology, configured: string[] = []): number[] {
  return [...links].flatMap(([index, { name, master }]) =>
    links.get(master)?.kind === "bridge" && matchesLink(configured, name) ? [index] : [],
  );
}
