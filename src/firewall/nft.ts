import { hex, strayBits } from "./marks.ts";
import { type Backend, LONGEST_EMPTY_SEGMENT, type Plan, quicVersionRanges, TCP_HEADER_WORDS } from "./plan.ts";
import { runTool } from "./tool.ts";

const TABLE = "blockdomains";
const BEFORE_CONNTRACK = -290;
/** After the owner's mangle rules (-150) have set their marks, and before NAT (-100) and the filter (0). */
const SELECT = -110;
const TIDY = SELECT - 1;
const APPLY = SELECT + 1;

export type Chains = Record<string, (string | false)[]>;

export function hookOn(hook: string, priority: number, type = "filter"): string {
  return `type ${type} hook ${hook} priority ${priority}; policy accept;`;
}

export function formatTable(name: string, chains: Chains): string {
  const bodies = Object.entries(chains).map(
    ([chain, rules]) => `chain ${chain} {\n${rules.filter(Boolean).join("\n")}\n}\n`,
  );
  return `table inet ${name} {\n${bodies.join("")}}\n`;
}

/** Works whether or not the table exists. */
export function deleteTable(name: string): string {
  return `add table inet ${name}\ndelete table inet ${name}\n`;
}

/** Without the elements of sets, and "" if it does not exist. */
export async function listTable(name: string): Promise<string> {
  try {
    return await runTool("nft", ["--stateless", "--terse", "list", "table", "inet", name]);
  } catch (error) {
    if (/No such file|does not exist/.test((error as Error).message)) return "";
    throw error;
  }
}

/** A client's own reset passes, so that the server lets go too. */
export function refuseRules(action: Plan["action"]): string[] {
  if (action === "drop") return ["tcp flags & rst == rst return", "drop"];
  return [
    "tcp flags & rst == rst return",
    "meta l4proto tcp reject with tcp reset",
    "reject with icmpx type port-unreachable",
  ];
}

function buildChains({ queue, workers, marks, action, failClosed, observe, quic, dns, dnsQueries }: Plan): Chains {
  const [mask, others] = [hex(marks.mask), hex(~marks.mask)];
  const setConnection = (value: number): string => `ct mark set ct mark & ${others} | ${hex(value)}`;
  const connectionIs = (value: number): string => `ct mark & ${mask} == ${hex(value)}`;
  const packetIs = (value: number): string => `meta mark & ${mask} == ${hex(value)}`;
  const clearPacket = `meta mark & ${mask} != 0 meta mark set meta mark & ${others}`;
  const port53 = (protocol: string): string => `meta l4proto ${protocol} ct original proto-dst 53`;
  const longHeader = "meta l4proto udp @th,64,8 >= 0x80";
  const versions = quicVersionRanges().map(
    ([first, last]) => `@th,72,32 ${hex(first)}${last > first ? `-${hex(last)}` : ""}`,
  );
  const queues = workers > 1 ? `${queue}-${queue + workers - 1}` : queue;
  const markMoved = dns && `${port53("tcp")} ct status dnat meta mark set meta mark | ${mask}`;
  const cut =
    !observe &&
    action === "reject" &&
    `ct mark & ${hex(marks.block)} != 0 ct direction reply tcp flags & rst == 0 goto cut`;
  const answers = dns ? [`${port53("udp")} goto answer`, "udp sport 53 ct state untracked goto enqueue"] : [];
  const sent = [
    cut,
    "meta l4proto tcp goto stream",
    ...answers,
    quic && `${longHeader} goto handshake`,
    `${connectionIs(marks.watch)} meta l4proto udp ${setConnection(marks.allow)}`,
  ];
  const stray = strayBits(marks);
  const tidy = `meta mark & ${hex(stray)} != 0 meta mark set meta mark & ${hex(~stray)}`;
  const refuse = [
    clearPacket,
    "meta l4proto != { tcp, udp } return",
    "meta l4proto udp ct direction reply drop",
    `${port53("tcp")} tcp flags & rst == 0 reject with tcp reset`,
    ...refuseRules(action),
  ];
  const empty = (family: string, header: number, words: number): string =>
    `meta nfproto ${family} meta length ${header + 4 * words} tcp doff ${words} return`;

  return {
    enqueue: [observe ? `log group ${queue}` : `queue num ${queues}${failClosed ? "" : " bypass"}`],
    segment: [
      `meta length > ${LONGEST_EMPTY_SEGMENT} goto enqueue`,
      ...TCP_HEADER_WORDS.flatMap((words) => [empty("ipv4", 20, words), empty("ipv6", 40, words)]),
      "goto enqueue",
    ],
    stream: [
      `tcp flags & (syn | ack) == syn ${setConnection(marks.watch)}`,
      "tcp flags & (syn | ack) == syn goto enqueue",
      `ct mark & ${hex(marks.allow | marks.block)} != 0 return`,
      `${connectionIs(0)} ${setConnection(marks.watch)}`,
      `ct direction reply ${dns ? "meta l4proto tcp ct original proto-dst != 53 " : ""}return`,
      "goto segment",
    ],
    answer: [setConnection(marks.watch), "ct direction reply goto enqueue"],
    quic: ["fib daddr type { broadcast, multicast } return", ...versions.map((version) => `${version} goto enqueue`)],
    handshake: versions.map((version) => `${version} ${setConnection(marks.watch)}`),
    refuse: observe ? [] : refuse,
    cut: [`meta mark set meta mark & ${others} | ${hex(marks.block)}`, "goto enqueue"],
    apply: [
      !observe && `${packetIs(marks.block)} meta l4proto tcp ${setConnection(marks.block)}`,
      !observe && `${packetIs(marks.block)} goto refuse`,
      `${packetIs(marks.allow)} ct mark & ${hex(marks.block)} == 0 ${setConnection(marks.allow)}`,
      clearPacket,
      !observe && `ct mark & ${hex(marks.block)} != 0 goto refuse`,
    ],

    early_prerouting: [
      hookOn("prerouting", BEFORE_CONNTRACK),
      // First, since a query's id can pass for the start of a long header.
      dnsQueries && 'udp dport 53 iifname != "lo" fib daddr type != { broadcast, multicast } goto enqueue',
      quic && `${longHeader} fib daddr type != local goto quic`,
    ],
    early_output: [hookOn("output", BEFORE_CONNTRACK), quic && `${longHeader} goto quic`],
    tidy_prerouting: [hookOn("prerouting", TIDY), tidy],
    tidy_output: [hookOn("output", TIDY, "route"), tidy],
    select_forward: [hookOn("forward", SELECT), markMoved, ...sent],
    select_output: [hookOn("output", SELECT), ...sent],
    select_input: [
      hookOn("input", SELECT),
      'iifname "lo" return',
      cut,
      markMoved,
      dns && `${port53("tcp")} goto stream`,
      "meta l4proto tcp ct status dnat goto stream",
      ...answers,
    ],
    ...Object.fromEntries(
      ["forward", "output", "input"].map((hook) => [`apply_${hook}`, [hookOn(hook, APPLY), "goto apply"]]),
    ),
  };
}

export class NftBackend implements Backend {
  readonly name = "nft";
  readonly usesNfTables = true;

  async probe(plan: Plan): Promise<void> {
    await runTool("nft", ["--check", "-f", "-"], deleteTable(TABLE) + formatTable(TABLE, buildChains(plan)));
  }

  async apply(plan: Plan): Promise<string[]> {
    const table = formatTable(TABLE, buildChains(plan));
    // Flushing keeps the hooks. Removing one makes the kernel drop every packet that waits in any queue.
    const inPlace = `add table inet ${TABLE}\nflush table inet ${TABLE}\n${table}`;
    await runTool("nft", ["-f", "-"], inPlace).catch((error) => {
      if (/No such file/.test(error.message)) throw error; // The kernel lacks an expression.
      return runTool("nft", ["-f", "-"], deleteTable(TABLE) + table); // The chains of another release.
    });
    return [];
  }

  describe(): Promise<string> {
    return listTable(TABLE);
  }

  async remove(): Promise<void> {
    await runTool("nft", ["-f", "-"], deleteTable(TABLE));
  }
}
