import { hex, strayBits } from "./marks.ts";
import { LONGEST_EMPTY_SEGMENT, type Plan, quicVersionRanges, TCP_HEADER_WORDS } from "./plan.ts";

export const PREFIX = "BLOCKDOMAINS";

/** Our chains in one table, and the built-in chains that jump to them. */
export interface TableRules {
  table: string;
  /** A jump to APPLY comes before the owner's rules, and any other after them. */
  jumps: Record<string, string>;
  chains: Record<string, (string | false)[]>;
}

const go = (chain: string): string => `-g ${PREFIX}_${chain}`;

function buildSelection(plan: Plan, ipv6: boolean) {
  const { queue, workers, marks, action, failClosed, observe, dns, dnsQueries } = plan;
  const mask = hex(marks.mask);
  const watch = `-j CONNMARK --set-xmark ${hex(marks.watch)}/${mask}`;
  const syn = "-p tcp --tcp-flags SYN,ACK SYN";
  const port53 = "-m conntrack --ctorigdstport 53";
  const queues = workers > 1 ? `--queue-balance ${queue}:${queue + workers - 1}` : `--queue-num ${queue}`;
  const enqueue = observe
    ? `-j NFLOG --nflog-group ${queue}`
    : `-j NFQUEUE ${queues}${failClosed ? "" : " --queue-bypass"}`;
  const decided = `-p tcp --tcp-flags SYN NONE -m connmark ! --mark 0/${hex(marks.allow)} -j RETURN`;
  const moved = dns && `-p tcp ${port53} --ctstate DNAT -j MARK --set-xmark ${mask}/${mask}`;
  const cut =
    !observe &&
    action === "reject" &&
    `-p tcp --tcp-flags RST NONE -m connmark ! --mark 0/${hex(marks.block)} -m conntrack --ctdir REPLY ${go("CUT")}`;
  const answers = dns
    ? [`-p udp ${port53} ${go("ANSWER")}`, `-p udp --sport 53 -m conntrack --ctstate UNTRACKED ${go("QUEUE")}`]
    : [];
  const shared = ipv6 ? "MULTICAST" : "MULTICAST,BROADCAST";

  // u32 reads four bytes at an offset. In IPv4, `0>>22&0x3C@` steps over the IP header; IPv6 has no such step.
  const empty = (words: number): string => {
    const test = ipv6 ? `4>>8&0xFF=6&&52>>28=${words}` : `0>>24=0x45&&32>>28=${words}`;
    return `-m length --length ${(ipv6 ? 40 : 20) + 4 * words} -m u32 --u32 "${test}" -j RETURN`;
  };
  const udp = (offset: number): string => (ipv6 ? `${40 + offset}` : `0>>22&0x3C@${offset}`);
  const versions = quicVersionRanges().map(([first, last]) => `${hex(first)}:${hex(last)}`);
  const longHeader = `"${udp(8)}>>31=1&&${udp(9)}=${versions.join()}"`;
  const sent = [
    cut,
    `-p tcp ${go("STREAM")}`,
    ...answers,
    plan.quic && `-p udp -m u32 --u32 ${longHeader} ${go("WATCH")}`,
    `-p udp -m connmark --mark ${hex(marks.watch)}/${mask} -j CONNMARK --set-xmark ${hex(marks.allow)}/${mask}`,
  ];
  const quic = (types: string): (string | false)[] => [
    `-p udp -m u32 --u32 ${longHeader} -m addrtype ! --dst-type ${types} ${go("QUEUE")}`,
    ipv6 &&
      `-p udp -m u32 ! --u32 "4>>8&0xFF=17" -m length --length 1200:65535 -m addrtype ! --dst-type ${types} ${go("QUEUE")}`,
  ];
  return {
    QUEUE: [enqueue],
    arriving: quic(`LOCAL,${shared}`),
    leaving: quic(shared),
    query: dnsQueries && `! -i lo -p udp --dport 53 -m addrtype ! --dst-type ${shared} ${go("QUEUE")}`,
    chains: {
      STREAM: [
        `-m conntrack --ctstate ESTABLISHED,RELATED --ctdir REPLY ${dns ? "! --ctorigdstport 53 " : ""}-j RETURN`,
        `${syn} ${go("OPEN")}`,
        `-m connmark ! --mark 0/${hex(marks.allow | marks.block)} -j RETURN`,
        `-m connmark --mark 0/${mask} ${watch}`,
        `-m length --length 0:${LONGEST_EMPTY_SEGMENT} ${go("SMALL")}`,
        go("QUEUE"),
      ],
      OPEN: [watch, enqueue],
      SMALL: [...TCP_HEADER_WORDS.map(empty), go("QUEUE")],
      WATCH: [watch],
      ANSWER: [watch, `-m conntrack --ctdir REPLY ${enqueue}`],
      CUT: [`-j MARK --set-xmark ${hex(marks.block)}/${mask}`, enqueue],
      FORWARD: [decided, moved, ...sent],
      OUTPUT: [decided, ...sent],
      INPUT: [
        "-i lo -j RETURN",
        cut,
        moved,
        dns && `-p tcp ${port53} ${go("STREAM")}`,
        `-p tcp -m conntrack --ctstate DNAT ${go("STREAM")}`,
        ...answers,
      ],
    },
  };
}

/** Only the filter table can reject. */
function buildApplication({ marks, action, observe }: Plan, canReject: boolean): TableRules["chains"] {
  const mask = hex(marks.mask);
  const packetIs = (value: number): string => `-m mark --mark ${hex(value)}/${mask}`;
  const setConnection = (value: number): string => `-j CONNMARK --set-xmark ${hex(value)}/${mask}`;
  const clearPacket = `-m mark ! --mark 0/${mask} -j MARK --set-xmark 0/${mask}`;
  const rejects = canReject && action === "reject";
  return {
    APPLY: [
      `${packetIs(0)} -m connmark --mark 0/${hex(marks.block)} -j RETURN`,
      !observe && `${packetIs(marks.block)} -p tcp ${setConnection(marks.block)}`,
      !observe && `${packetIs(marks.block)} ${go("REFUSE")}`,
      `${packetIs(marks.allow)} -m connmark --mark 0/${hex(marks.block)} ${setConnection(marks.allow)}`,
      clearPacket,
      !observe && `-m connmark ! --mark 0/${hex(marks.block)} ${go("REFUSE")}`,
    ],
    REFUSE: observe
      ? []
      : [
          clearPacket,
          "-p tcp --tcp-flags RST RST -j RETURN",
          canReject && "-p tcp -m conntrack --ctorigdstport 53 -j REJECT --reject-with tcp-reset",
          "-p udp -m conntrack --ctdir REPLY --ctstate ESTABLISHED -j DROP",
          `-p tcp -j ${rejects ? "REJECT --reject-with tcp-reset" : "DROP"}`,
          `-p udp -j ${rejects ? "REJECT" : "DROP"}`,
        ],
  };
}

/**
 * In the order in which they are applied. A verdict ends the chain that queued the packet, so we queue last in raw
 * and mangle. If the owner's rules there can end the chain before ours, `late` queues from the security table
 * instead. That comes after the filter table, so a reset has to wait for the client to send again.
 */
export function buildTables(plan: Plan, ipv6: boolean, late: boolean): TableRules[] {
  const { QUEUE, arriving, leaving, query, chains } = buildSelection(plan, ipv6);
  const jumps = { INPUT: "INPUT", FORWARD: "FORWARD", OUTPUT: "OUTPUT" };
  const filter = {
    table: "filter",
    jumps: { INPUT: "APPLY", FORWARD: "APPLY", OUTPUT: "APPLY" },
    chains: buildApplication(plan, true),
  };
  const stray = hex(strayBits(plan.marks));
  const TIDY = [`-m mark ! --mark 0/${stray} -j MARK --set-xmark 0/${stray}`];
  const [PREROUTING, OUTPUT] = plan.quic ? [arriving, leaving] : [[], []];
  if (!late) {
    return [
      filter,
      {
        table: "mangle",
        jumps: { ...jumps, PREROUTING: "TIDY" },
        chains: { QUEUE, TIDY, ...chains, OUTPUT: [...TIDY, ...chains.OUTPUT] },
      },
      {
        table: "raw",

        jumps: { PREROUTING: "PREROUTING", OUTPUT: "OUTPUT" },
        chains: { QUEUE, PREROUTING: [...PREROUTING, query], OUTPUT },
      },
    ];
  }
  const lateChains = {
    ...chains,
    FORWARD: [...OUTPUT, query, ...chains.FORWARD],
    OUTPUT: [...OUTPUT, ...chains.OUTPUT],
    INPUT: [query, ...chains.INPUT],
  };
  return [
    filter,
    {
      table: "mangle",
      jumps: { PREROUTING: "TIDY", OUTPUT: "TIDY", POSTROUTING: "APPLY" },
      chains: { TIDY, ...buildApplication(plan, false) },
    },
    { table: "security", jumps, chains: { QUEUE, ...lateChains } },
  ];
}
