// The iptables rules, in the order in which a packet meets them. test/firewall/rulesets/ has them as they are rendered.
// Our chains go to each other with -g, so RETURN, or a chain's end, lets a packet pass.
import { formatPrefix } from "../packet/address.ts";
import {
  LONGEST_EMPTY_SEGMENT,
  MPTCP_KEYS,
  OPENINGS,
  type Plan,
  quicVersionRanges,
  type Rule,
  TCP_HEADER_WORDS,
} from "./plan.ts";
import { type ConnectionState, hex, LABELS, REFUSED_MARK, type StateBits } from "./state-bits.ts";

export const PREFIX = "BLOCKDOMAINS";

export type Family = "ipv4" | "ipv6";
type Chains = Record<string, Rule[]>;

/** Our chains in one table. Each built-in chain in `hooks` ends with `shortcuts`, and a jump to ours of the same name. */
export interface TableRules {
  table: string;
  hooks: string[];
  shortcuts: Rule[];
  chains: Chains;
}

const go = (chain: string): string => `-g ${PREFIX}_${chain}`;
const REPLY = "-m conntrack --ctdir REPLY";
const DNS = "-m conntrack --ctorigdstport 53";
const UNTRACKED_ANSWER = "-p udp --sport 53 -m conntrack --ctstate UNTRACKED";

const formatRanges = (ranges: [number, number][]): string =>
  ranges.map(([first, last]) => hex(first) + (last > first ? `:${hex(last)}` : "")).join();
const formatLink = (name: string): string => name.replace("*", "+");

/** u32 reads four bytes at an offset. In IPv4, `0>>22&0x3C@` steps over the IP header; IPv6 has no such step. */
function inTransport(offset: number, family: Family): string {
  return family === "ipv4" ? `0>>22&0x3C@${offset}` : `${40 + offset}`;
}

/** So in IPv6 an offset holds only if no extension header comes between. */
function testDirectly(protocol: number, test: string, family: Family): string {
  return `-m u32 --u32 "${family === "ipv6" ? `4>>8&0xFF=${protocol}&&` : ""}${test}"`;
}

function quicTest(family: Family): string {
  return `"${inTransport(8, family)}>>31=1&&${inTransport(9, family)}=${formatRanges(quicVersionRanges())}"`;
}

/** Each is one way in which a datagram may be a QUIC handshake. */
function matchQuic(family: Family): string[] {
  const behindExtensions = '-p udp -m u32 ! --u32 "4>>8&0xFF=17" -m length --length 1200:65535';
  return [`-p udp -m u32 --u32 ${quicTest(family)}`, ...(family === "ipv6" ? [behindExtensions] : [])];
}

/** One type to a rule: with two, ip6tables' addrtype wants both, and iptables' either. */
function passTypes(types: string[], family: Family, reason: string): Rule[] {
  const known = types.filter((type) => family === "ipv4" || type !== "BROADCAST");
  return known.map((type) => [`-m addrtype --dst-type ${type} -j RETURN`, reason]);
}

function is(state: ConnectionState, bits: StateBits): string {
  return bits.field === "label"
    ? `-m connlabel --label ${LABELS[state]}`
    : `-m connmark --mark ${hex(bits[state])}/${hex(bits.mask)}`;
}

function set(state: "watch" | "allow", bits: StateBits): string {
  return bits.field === "label"
    ? `${is(state, bits)} --set`
    : `-j CONNMARK --set-xmark ${hex(bits[state])}/${hex(bits.mask)}`;
}

/** For a connection that has no state yet. A label is added to the others, while a mark would take their place. */
function startWatching(bits: StateBits): string {
  return `${bits.field === "mark" ? `-m connmark --mark 0/${hex(bits.mask)} ` : ""}${set("watch", bits)}`;
}

/** Labels cost the owner nothing, so even a connection that we never read gets one. A mark is left alone if it can be. */
function matchDecidedUdp({ bits }: Plan): string {
  return bits.field === "label"
    ? `-p udp ${is("allow", bits)}`
    : `-p udp -m connmark --mark 0/${hex(bits.watch + bits.block)} -m conntrack ! --ctorigdstport 53`;
}

/** Each rule costs iptables several times what it costs nftables. So these save the jump, and small packets the u32 match. */
function buildShortcuts(plan: Plan): Rule[] {
  return [
    [
      `${matchDecidedUdp(plan)} -m length --length 0:1199 -j RETURN`,
      "decided UDP, too short for a QUIC hello (RFC 9000, 14.1)",
    ],
    [`-p tcp -m tcp --tcp-flags SYN NONE ${is("allow", plan.bits)} -j RETURN`, "a decided TCP connection"],
  ];
}

function passLongUdp(plan: Plan, family: Family): Rule {
  const isDirect = family === "ipv6" ? ' -m u32 --u32 "4>>8&0xFF=17"' : "";
  return [
    `${matchDecidedUdp(plan)}${isDirect} -m u32 ! --u32 ${quicTest(family)} -j RETURN`,
    "decided UDP that is no QUIC handshake",
  ];
}

function findEarlyLinks({ quic, randomNat, promiscuousBridges }: Plan): string[] {
  return !quic ? [] : randomNat ? ["! -i lo"] : promiscuousBridges.map((name) => `-i ${formatLink(name)}`);
}

function jumpOutside({ outside }: Plan, family: Family): Rule[] {
  return [...outside.links, ...outside.uplinks[family]].map((name) => [
    `-i ${formatLink(name)} -j ${PREFIX}_OUTSIDE`,
    "visitors are not judged",
  ]);
}

function buildEarly(plan: Plan, family: Family): Chains {
  return {
    PREROUTING: [
      plan.dnsQueries && [
        `! -i lo -p udp --dport 53 ${go("EARLY")}`,
        "an answer lacks the MAC address that its query has",
      ],
      ...findEarlyLinks(plan).flatMap((link) =>
        matchQuic(family).map(
          (quic): Rule => [
            `${link} ${quic} -m addrtype ! --dst-type LOCAL ${go("EARLY")}`,
            "here the first packet of a flow cannot wait in the queue once it is tracked",
          ],
        ),
      ),
    ],
    EARLY: [
      ...passTypes(["BROADCAST", "MULTICAST"], family, "not for one host"),
      ...jumpOutside(plan, family),
      [go("QUEUE"), "the worker reads it"],
    ],
  };
}

function buildHooks(plan: Plan, family: Family): Chains {
  const { bits, dns, promiscuousBridges } = plan;
  const byProtocol = (tcp: string, udp: string): Rule[] => [
    [`-p tcp ${go(tcp)}`, "TCP"],
    [`-p udp ${go(udp)}`, "UDP; no other protocol holds a name"],
  ];
  return {
    FORWARD: [
      passLongUdp(plan, family),
      ...jumpOutside(plan, family),
      ...findEarlyLinks(plan).flatMap((link) =>
        matchQuic(family).map((quic): Rule => [`${link} ${quic} ${go("WATCH")}`, "it was read before conntrack"]),
      ),
      ...promiscuousBridges.map(
        (name): Rule => [
          `-i ${formatLink(name)} -p tcp --tcp-flags SYN NONE -m conntrack ! --ctstatus CONFIRMED ${go("WATCH")}`,
          "on a promiscuous bridge the kernel would drop it at the queue",
        ],
      ),
      ...byProtocol("TCP", "UDP"),
    ],
    OUTPUT: [passLongUdp(plan, family), ...byProtocol("TCP", "UDP")],
    INPUT: [
      passLongUdp(plan, family),
      ["-i lo -j RETURN", "it was inspected as it was sent"],
      ...jumpOutside(plan, family),
      ...byProtocol("RECEIVED", "RECEIVED"),
    ],
    RECEIVED: [
      [`${REPLY} ${go("INSPECT")}`, "an answer to this machine"],
      [`-m conntrack --ctstate DNAT ${go("INSPECT")}`, "REDIRECT has handed it to a proxy or a resolver here"],
      ...(dns ? ["tcp", "udp"] : []).map(
        (protocol): Rule => [`-p ${protocol} --dport 53 ${go("INSPECT")}`, "a query to this machine's resolver"],
      ),
      dns && [`${UNTRACKED_ANSWER} ${go("INSPECT")}`, "an answer that the owner keeps from conntrack"],
      bits.field === "label" && [
        `-m addrtype --dst-type LOCAL ${set("allow", bits)}`,
        "so that its next packets meet one rule",
      ],
      ...passTypes(["LOCAL", "BROADCAST", "MULTICAST"], family, "this machine's own services are not filtered"),
      [go("INSPECT"), "TPROXY has handed it to a proxy here"],
    ],
    INSPECT: byProtocol("TCP", "UDP"),
  };
}

function findSubnets({ outside }: Plan, family: Family): string[] {
  return outside.subnets.filter(({ address }) => address.length === (family === "ipv4" ? 4 : 16)).map(formatPrefix);
}

/** `setsState` is false before conntrack, where there is no connection to give one. */
function buildOutside(plan: Plan, family: Family, setsState: boolean): Chains {
  const { bits, outside } = plan;
  const subnets = findSubnets(plan, family);
  const onlyDns = bits.field === "mark" ? `${DNS} ` : "";
  return {
    OUTSIDE: [
      [`${REPLY} -j RETURN`, "an answer to a connection from inside"],
      [`${UNTRACKED_ANSWER} -j RETURN`, "an answer that the owner keeps from conntrack"],
      ...subnets.map((subnet): Rule => [`-s ${subnet} -j RETURN`, "from an attached subnet"]),
      ...subnets.map((subnet): Rule => [`-d ${subnet} ${go("VISITOR")}`, "from afar, to an attached subnet"]),
      ...outside.uplinks[family]
        .map(formatLink)
        .map((name): Rule => [`-i ${name} -o ${name} -j RETURN`, "it only passes by: neither end is here"]),
      [go("VISITOR"), "from outside"],
    ],
    VISITOR: [
      ...(setsState ? ["tcp", "udp"] : []).map(
        (protocol): Rule => [`-p ${protocol} ${onlyDns}${set("allow", bits)}`, "nor are the answers that it gets"],
      ),
      ["-j ACCEPT", "a visitor is not judged"],
    ],
  };
}

function buildTcp({ bits, dns, failClosed, observe, promiscuousBridges }: Plan, family: Family): Chains {
  const passEmpty = (words: number): Rule => [
    `-m length --length ${(family === "ipv4" ? 20 : 40) + 4 * words} ${testDirectly(6, family === "ipv4" ? `0>>24=0x45&&32>>28=${words}` : `52>>28=${words}`, family)} -j RETURN`,
    "only headers",
  ];
  const payload = family === "ipv4" ? "0>>22&0x3C@12>>26&0x3C@0" : "52>>26&0x3C@40";
  return {
    TCP: [
      [`-p tcp --tcp-flags SYN,ACK,RST SYN ${go("TCP_SYN")}`, "a new connection"],
      ["-p tcp ! --tcp-flags SYN,RST NONE -j RETURN", "a SYN-ACK or a reset holds no name"],
      !observe && [`${is("block", bits)} ${go("TCP_BLOCKED")}`, "blocked or cut"],
      [`${REPLY} ${dns ? "! --ctorigdstport 53 " : ""}${go("TCP_REPLY")}`, "the server's side is read only for DNS"],
      [startWatching(bits), "also a connection whose SYN we missed"],
      [go("TCP_LENGTH"), "only data is read"],
    ],
    TCP_REPLY: [
      [
        `${is("provisional", bits)} -m length ! --length 0:${LONGEST_EMPTY_SEGMENT} ${set("allow", bits)}`,
        "the server has answered bytes that no reader knows, so they were no part of a hello",
      ],
    ],
    TCP_SYN: [
      [`${is("allow", bits)} ${go("QUEUE")}`, "the ports are used again, and the worker clears the old verdict"],
      [`${is("block", bits)} ${go("QUEUE")}`, "the ports are used again, and the worker clears the old verdict"],
      [set("watch", bits), "undecided"],
      ...(failClosed ? promiscuousBridges : []).map(
        (name): Rule => [
          `-i ${formatLink(name)} ${go("TCP_LENGTH")}`,
          "on a promiscuous bridge the kernel would drop it at the queue",
        ],
      ),
      failClosed
        ? [go("QUEUE"), "fail_closed: no connection opens without the daemon"]
        : [go("TCP_LENGTH"), "a SYN is read only if it has data"],
    ],
    TCP_LENGTH: [
      [`-m length ! --length 0:${LONGEST_EMPTY_SEGMENT} ${go("TCP_DATA")}`, "too long to be only headers"],
      ...TCP_HEADER_WORDS.usual.map(passEmpty),
      ...MPTCP_KEYS.offsets.map(
        (offset): Rule => [
          `${testDirectly(6, `${inTransport(offset, family)}>>12=${hex(MPTCP_KEYS.start)}`, family)} ${go("QUEUE")}`,
          "the keys of Multipath TCP, without which a reset ends only one subflow",
        ],
      ),
      ...TCP_HEADER_WORDS.others.map(passEmpty),
      [go("TCP_DATA"), "a few bytes of data"],
    ],
    TCP_DATA:
      bits.field === "mark"
        ? [[go("QUEUE"), "the worker reads it"]]
        : [
            [`${is("watch", bits)} ${go("QUEUE")}`, "the worker reads it"],
            [`-m conntrack --ctstate INVALID,UNTRACKED ${go("QUEUE")}`, "it has no entry that could hold a verdict"],
            dns && [`${DNS} ${go("QUEUE")}`, "older than our rules, and DNS"],
            [
              `${testDirectly(6, `${payload}=${formatRanges(OPENINGS)}`, family)} ${go("QUEUE")}`,
              "older than our rules, so it takes no label; but this begins a hello or a request",
            ],
          ],
  };
}

function buildUdp(plan: Plan, family: Family): Chains {
  const { bits, quic, dns, observe, outside } = plan;
  return {
    UDP: [
      ...(quic ? matchQuic(family) : []).map(
        (match): Rule => [`${match} ${go("QUIC")}`, "nothing else can hold a QUIC hello"],
      ),
      dns && [`${DNS} ${go("UDP_DNS")}`, "DNS, by its port before NAT"],
      dns && [`${UNTRACKED_ANSWER} ${go("UNTRACKED")}`, "an answer that the owner keeps from conntrack"],
      !observe && [`${is("block", bits)} ${go("UDP_BLOCKED")}`, "a QUIC connection that has been cut"],
      [
        `${bits.field === "mark" ? is("watch", bits) : ""} ${set("allow", bits)}`,
        "past its handshake, or no QUIC at all",
      ],
    ],
    QUIC: [
      [`${REPLY} ${dns ? "! --ctorigdstport 53 " : ""}-j RETURN`, "the server's side"],
      ...passTypes(["BROADCAST", "MULTICAST"], family, "not for one host"),
      [startWatching(bits), "undecided"],
      [go("QUEUE"), "the worker reads it"],
    ],
    UDP_DNS: [
      [`${is("allow", bits)} -j RETURN`, "a visitor's"],
      [`${REPLY} ${go("QUEUE")}`, "the answer is judged, since it shows the CNAMEs"],
      [set("watch", bits), "so that the answer is not offloaded"],
    ],
    UNTRACKED: [
      ...findSubnets(plan, family).map((subnet): Rule => [`-d ${subnet} ${go("QUEUE")}`, "to an attached subnet"]),
      ...[...outside.links, ...outside.uplinks[family]].map(
        (name): Rule => [`-o ${formatLink(name)} -j RETURN`, "to a visitor"],
      ),
      [go("QUEUE"), "the worker reads it"],
    ],
  };
}

function formatQueues({ queue, workers }: Plan): string {
  return `-j NFQUEUE ${workers > 1 ? `--queue-balance ${queue}:${queue + workers - 1}` : `--queue-num ${queue}`}`;
}

function buildQueue(plan: Plan): Chains {
  const rule: Rule = plan.observe
    ? [`-j NFLOG --nflog-group ${plan.queue}`, "the worker gets a copy"]
    : plan.failClosed
      ? [formatQueues(plan), "fail_closed: without the daemon, it is dropped"]
      : [`${formatQueues(plan)} --queue-bypass`, "without the daemon, it passes"];
  return { QUEUE: [rule] };
}

function buildRefusal(plan: Plan): Chains {
  const { action, dns } = plan;
  const refusal: Rule = action === "reject" ? [go("REFUSE"), "action = reject"] : ["-j DROP", "action = drop"];
  return {
    TCP_BLOCKED: [dns && action === "drop" && [`${DNS} ${go("REFUSE")}`, "a resolver must not wait on it"], refusal],
    UDP_BLOCKED: [[`${REPLY} -j DROP`, "only the client is told"], refusal],
    REFUSE: [
      [`-j MARK --set-mark ${hex(REFUSED_MARK)}`, "so that the worker knows"],
      [formatQueues(plan), "the worker resets both ends; without the daemon, it is dropped"],
    ],
  };
}

/** `table` is "security", which comes after the owner's filter; or "mangle" on a kernel that lacks that. */
export function buildTables(plan: Plan, family: Family, table: string): TableRules[] {
  const early = buildEarly(plan, family);
  const chains = {
    ...buildHooks(plan, family),
    ...buildOutside(plan, family, true),
    ...buildTcp(plan, family),
    ...buildUdp(plan, family),
    WATCH: [[startWatching(plan.bits), "undecided"] as Rule],
    ...buildQueue(plan),
    ...(!plan.observe && buildRefusal(plan)),
  };
  const raw = {
    table: "raw",
    hooks: ["PREROUTING"],
    shortcuts: [],
    chains: { ...early, ...buildOutside(plan, family, false), ...buildQueue(plan) },
  };
  return [
    ...(early.PREROUTING.some(Boolean) ? [raw] : []),
    { table, hooks: ["FORWARD", "OUTPUT", "INPUT"], shortcuts: buildShortcuts(plan), chains },
  ];
}
