import { readFileSync, statSync } from "node:fs";
import { type Neighbour, RouteEvents, readNeighbours, readTopology, type Topology } from "../../ffi/route.ts";
import { isOpenWrt } from "../config/config.ts";
import {
  formatAddress,
  formatMac,
  type Prefix,
  parseAddress,
  parseMac,
  prefixContains,
  toPrefix,
} from "../packet/address.ts";
import { type Client, type Group, maskWhere, matchesLink, NO_USER } from "../policy/groups.ts";
import { readNameservers } from "./nameservers.ts";

const MAX_NEIGHBOURS = 8192;
const MAX_LEASE_BYTES = 1024 * 1024;
const MAX_HOST_NAME = 63;
const NAMESERVER_CHECK_INTERVAL = 10_000;
const LEASE_CHECK_INTERVAL = 2000;
/** Where dnsmasq keeps them on OpenWrt and on Debian. */
const LEASE_FILES = ["/tmp/dhcp.leases", "/var/lib/misc/dnsmasq.leases"];

interface Lease {
  mac: number | undefined;
  address: string;
  name: string;
}

/** Each line is the expiry, the MAC address (an id, for IPv6), the address, the host name or `*`, and a client id. */
function parseLeases(text: string): Lease[] {
  return text.split("\n").flatMap((line) => {
    const [, mac = "", addressText = "", name = "*"] = line.trim().split(/\s+/);
    const address = parseAddress(addressText);
    return address && name !== "*"
      ? [{ mac: parseMac(mac), address: formatAddress(address), name: name.slice(0, MAX_HOST_NAME) }]
      : [];
  });
}

/** The kernel's links, addresses and neighbours, with the host names that DHCP knows. `refresh` keeps it current. */
export class Network {
  topology: Topology;
  /** By MAC address in lower case. They go before the names that devices give themselves. */
  nicknames: Record<string, string> = {};
  /** Called when a neighbour shows a sign of life. */
  onSeen = (_mac: number): void => {};
  private readonly events = new RouteEvents();
  private readonly neighbours = new Map<string, Neighbour>();
  /** By MAC address, and by IP address. */
  private names = new Map<number | string, string>();
  private knownNameservers: Prefix[] = [];
  private nameserversChecked = Number.NEGATIVE_INFINITY;
  private leasesChecked = Number.NEGATIVE_INFINITY;
  private leasesVersion = "";
  private leaseFile: string | undefined;

  constructor(leaseFile?: string) {
    this.leaseFile = leaseFile;
    this.topology = readTopology();
    readNeighbours(this.note);
  }

  /** In place of the usual ones. */
  setLeaseFile(path: string | undefined): void {
    this.leaseFile = path;
    this.leasesChecked = Number.NEGATIVE_INFINITY;
  }

  /** Readable when `refresh` has something to take in. */
  get eventsFd(): number {
    return this.events.fd;
  }

  /** Takes in the kernel's events. Returns whether the topology may have changed. */
  refresh(): boolean {
    const { changed, lost } = this.events.read(this.note);
    if (lost) {
      this.neighbours.clear();
      readNeighbours(this.note);
    }
    if (changed || lost) this.topology = readTopology();
    return changed || lost;
  }

  get nameservers(): Prefix[] {
    if (performance.now() - this.nameserversChecked > NAMESERVER_CHECK_INTERVAL) {
      this.nameserversChecked = performance.now();
      this.knownNameservers = readNameservers(isOpenWrt());
    }
    return this.knownNameservers;
  }

  macOf(address: string): number {
    return this.neighbours.get(address)?.mac ?? 0;
  }

  addressesOf(mac: number): Uint8Array[] {
    return [...this.neighbours.values()].filter((neighbour) => neighbour.mac === mac).map(({ address }) => address);
  }

  nameOf(mac: number, address: string): string | undefined {
    return this.nicknames[formatMac(mac)] ?? this.hostNameOf(mac, address);
  }

  hostNameOf(mac: number, address: string): string | undefined {
    this.readLeases();
    return this.names.get(mac) ?? this.names.get(address);
  }

  listNeighbours(): Neighbour[] {
    return [...this.neighbours.values()];
  }

  /** Every packet from the internet comes from one of these. */
  get gatewayMacs(): number[] {
    const macs = this.topology.defaultRoutes.map(({ gateway }) => (gateway ? this.macOf(formatAddress(gateway)) : 0));
    return [...new Set(macs)].filter(Boolean).sort();
  }

  isOwn(address: Uint8Array): boolean {
    const isLoopback = address.length === 4 && address[0] === 127;
    return isLoopback || this.topology.addresses.some((own) => Buffer.compare(own.address, address) === 0);
  }

  /** Of a host other than this machine. On a link without neighbours, such as a tunnel, its subnet tells where it is. */
  describeClient(address: Uint8Array): Client {
    const { mac = 0, link } =
      this.neighbours.get(formatAddress(address)) ??
      ({
        link: this.topology.addresses.find((own) => prefixContains(toPrefix(own.address, own.prefixLength), address))
          ?.link,
      } as Partial<Neighbour>);
    return { address, mac, local: false, link: link ?? 0, uid: NO_USER };
  }

  /** By a link's index, the groups that name it. */
  findLinkGroups(groups: readonly Group[]): Record<number, number> {
    if (groups.every(({ links }) => links.length === 0)) return {};
    const masks = [...this.topology.links].map(([index, { name }]) => [
      index,
      maskWhere(groups, ({ links }) => matchesLink(links, name)),
    ]);
    return Object.fromEntries(masks.filter(([, mask]) => mask !== 0));
  }

  private readonly note = (neighbour: Neighbour): void => {
    const address = formatAddress(neighbour.address);
    const earlier = this.neighbours.get(address);
    this.neighbours.delete(address);
    if (neighbour.mac === 0) return;
    if (neighbour.reachable || earlier?.reachable || earlier?.mac !== neighbour.mac) this.onSeen(neighbour.mac);
    if (this.neighbours.size === MAX_NEIGHBOURS) this.neighbours.delete(this.neighbours.keys().next().value as string);
    this.neighbours.set(address, neighbour);
  };

  private readLeases(): void {
    if (performance.now() - this.leasesChecked < LEASE_CHECK_INTERVAL) return;
    this.leasesChecked = performance.now();
    for (const file of this.leaseFile ? [this.leaseFile] : LEASE_FILES) {
      try {
        const stats = statSync(file);
        // Anyone can create a file in /tmp.
        if (
          !stats.isFile() ||
          stats.size > MAX_LEASE_BYTES ||
          (file !== this.leaseFile && file.startsWith("/tmp/") && stats.uid >= 1000)
        )
          continue;
        const version = `${file} ${stats.mtimeMs} ${stats.size}`;
        if (version === this.leasesVersion) return;
        this.leasesVersion = version;
        this.names = new Map();
        for (const { mac, address, name } of parseLeases(readFileSync(file, "utf8")))
          this.names.set(address, name).set(mac || address, name);
        return;
      } catch {
        // Names are a nicety, and most hosts have no lease file.
      }
    }
  }
}
