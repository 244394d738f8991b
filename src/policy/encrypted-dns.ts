// What a strict group is refused, so that its devices fall back to DNS that we can read.
import { covers, type Prefix, parsePrefix } from "../packet/address.ts";

/** DNS over TLS and over QUIC (RFC 7858 and 9250). */
const ENCRYPTED_DNS_PORT = 853;
const HTTPS_PORT = 443;
/** Where a device asks its resolver for an encrypted one. RFC 9462, section 6.4 wants an empty answer. */
const DISCOVERY_ZONE = "resolver.arpa";

/** Each covers all below it. */
const NAMES: Record<string, string> = {
  "a signal to use plain DNS": `use-application-dns.net mask.icloud.com mask-h2.icloud.com ${DISCOVERY_ZONE}`,
  "the outer name of Encrypted Client Hello": "cloudflare-ech.com public.tls-ech.dev cover.defo.ie",
  "a host for encrypted DNS": `dns.google dns.google.com dns64.dns.google cloudflare-dns.com one.one.one.one
    cloudflare-gateway.com dns.quad9.net dns9.quad9.net dns10.quad9.net dns11.quad9.net dns12.quad9.net doh.opendns.com
    dns.opendns.com doh.familyshield.opendns.com familyshield.opendns.com doh.umbrella.com dns.umbrella.com dns.adguard.com
    dns-family.adguard.com dns-unfiltered.adguard.com adguard-dns.com dns.nextdns.io doh.cleanbrowsing.org dns.controld.com
    freedns.controld.com dns.mullvad.net doh.mullvad.net doh.dns.sb doh.sb dns.alidns.com doh.pub dns.pub doh.360.cn
    dot.dns.yandex.net doh.dns.apple.com doh.xfinity.com dns.switch.ch doh.libredns.gr dns.digitale-gesellschaft.ch
    doh.applied-privacy.net dnsforge.de doh.ffmuc.net joindns4.eu odvr.nic.cz canadianshield.cira.ca public.dns.iij.jp
    dns.twnic.tw wikimedia-dns.org sky.rethinkdns.com max.rethinkdns.com`,
};
const REASONS = new Map(
  Object.entries(NAMES).flatMap(([reason, names]) => names.split(/\s+/).map((name) => [name, reason])),
);

/** The resolvers that take HTTPS at a bare address: Google's, Cloudflare's, Quad9's, OpenDNS and AdGuard's. */
const ADDRESSES = `8.8.8.8 8.8.4.4 2001:4860:4860::8888 2001:4860:4860::8844 1.1.1.0/30 1.0.0.0/30 2606:4700:4700::/112
  9.9.9.8/29 149.112.112.8/29 149.112.112.112 2620:fe::/112 208.67.222.222 208.67.220.220 94.140.14.14 94.140.15.15`
  .split(/\s+/)
  .map((text) => parsePrefix(text) as Prefix);

/** Why the name is a way round plain DNS, if it is one. */
export function findBypassReason(name: string): string | undefined {
  let at = 0;
  do {
    const reason = REASONS.get(name.slice(at));
    if (reason) return reason;
    at = name.indexOf(".", at) + 1;
  } while (at > 0);
  return undefined;
}

export function isEncryptedDns(address: Uint8Array, port: number): boolean {
  return port === ENCRYPTED_DNS_PORT || (port === HTTPS_PORT && covers(ADDRESSES, address));
}

export function isResolverDiscovery(name: string): boolean {
  return name === DISCOVERY_ZONE || name.endsWith(`.${DISCOVERY_ZONE}`);
}
