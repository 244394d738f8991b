// Labels are ours alone. Only when the state is in the connection mark can it clash with the rules of others.
import { hex } from "./state-bits.ts";

export interface Clash {
  rule: string;
  /** It sets one of our bits on connections; or wipes them; or copies them to packets, or compares them. */
  kind: "sets" | "wipes" | "reads";
}

const EFFECTS = {
  sets: "sets our mark bits",
  wipes: "wipes our bits from connection marks, so that all their data is queued",
  reads: "reads the whole connection mark, and so sees our bits in it",
};
const READS_WHOLE =
  /--restore-mark .*--ctmask 0xffffffff|-m connmark (! )?--mark \w+( |$)|\bct mark (!= )?0x|\bmeta mark set ct mark(?! &)/;

export function describeClash({ rule, kind }: Clash, mask: number): [problem: string, remedy: string] {
  const remedy = `Mask that rule to leave ${hex(mask)} alone, or set mark_mask under [filter] to three bits that it does not touch.`;
  return [`another rule ${EFFECTS[kind]}: ${rule}`, remedy];
}

const ALL = 0xffffffff;

/** What a rule writes: to which mark, which bits it changes, and which it is known to set. */
function readWrites(rule: string): { connection: boolean; changes: number; value: number }[] {
  const xmark = /-j (CONNMARK|MARK) --set-xmark (0x\w+)\/(0x\w+)/.exec(rule);
  if (xmark) return [{ connection: xmark[1] === "CONNMARK", changes: Number(xmark[3]), value: Number(xmark[2]) }];
  const saved = /-j CONNMARK --save-mark.* --ctmask (0x\w+)/.exec(rule);
  if (saved) return [{ connection: true, changes: Number(saved[1]), value: 0 }];
  return [...rule.matchAll(/\b(ct|meta) mark set (?:(ct|meta) mark(?: & (0x\w+))?(?: [|^] )?)?(0x\w+)?/g)].map(
    ([, to, from, kept, value]) => {
      return { connection: to === "ct", changes: from === to ? ~Number(kept ?? ALL) : ALL, value: Number(value ?? 0) };
    },
  );
}

/** Other programs' rules that touch `mask`, in the output of `nft list ruleset` and of iptables-save. */
export function findClashes(nftRuleset: string, iptablesRuleset: string, mask: number): Clash[] {
  // nft shows iptables-nft's tables too, whose rules iptables-save gives in full.
  const ownedElsewhere =
    /^table (inet blockdomains\w*|ip6? \w+(?= \{\n(?:(?!^\})[\s\S])*(?:BLOCKDOMAINS|xt target))) \{\n[\s\S]*?^\}/gm;
  const rules = [
    ...nftRuleset.replace(ownedElsewhere, "").split("\n"),
    ...iptablesRuleset.split("\n").filter((line) => !/^-A BLOCKDOMAINS| --comment "blockdomains: /.test(line)),
  ];
  return [...new Set(rules.map((rule) => rule.trim()))].flatMap((rule): Clash[] => {
    const writes = readWrites(rule);
    if (writes.some(({ connection, value }) => connection && value & mask)) return [{ rule, kind: "sets" }];
    if (writes.some(({ connection, changes }) => connection && changes & mask)) return [{ rule, kind: "wipes" }];
    return READS_WHOLE.test(rule) ? [{ rule, kind: "reads" }] : [];
  });
}
