import type { Topology } from "../../ffi/route.ts";
import { covers, formatAddress } from "../packet/address.ts";
import { findProtection } from "./protection.ts";

/** Links of containers, virtual machines and tunnels, from which no phone comes. */
const VIRTUAL = /^(lo$|docker|br-[\da-f]{12}$|veth|virbr|podman|cni|lx[cd]|wg|tun|tap|tailscale|zt|ppp)/;

/** This machine's IPv4 address on its LAN. A link that leads to the internet counts only if there is no other. */
export function findLanAddress(topology: Topology): string | undefined {
  const { links, addresses, defaultRoutes } = topology;
  const { lan } = findProtection(topology, []);
  const rank = (link: number): number =>
    defaultRoutes.some((route) => route.link === link) ? 2 : Number(!/lan/.test(links.get(link)?.name ?? ""));
  const [best] = addresses
    .filter(
      ({ link, address }) =>
        address.length === 4 && covers(lan, address) && !VIRTUAL.test(links.get(link)?.name ?? "lo"),
    )
    .sort((a, b) => rank(a.link) - rank(b.link));
  return best && formatAddress(best.address);
}
