import { findOffloadingChains } from "./flowtables.ts";
import type { Rulesets } from "./rulesets.ts";
import { LABEL_BITS, markBits, type StateBits } from "./state-bits.ts";

/** Where the state is kept and, if that is the connection mark, why. */
export interface StateChoice {
  bits: StateBits;
  reason?: string;
}

export const IN_LABELS: StateChoice = { bits: LABEL_BITS };
export const NO_LABELS: StateChoice = {
  bits: markBits(),
  reason: "the kernel or the firewall's tool has no conntrack labels",
};
const MARK_GUARD: StateChoice = {
  bits: markBits(),
  reason: "a flowtable's guard asks for the mark, and none for the labels",
};

/** `current` stays while the ruleset has no flowtable, as in the middle of a firewall's restart. */
export function chooseState(markMask: number | undefined, { nft }: Rulesets, current = IN_LABELS): StateChoice {
  if (markMask !== undefined) return { bits: markBits(markMask), reason: "the config has mark_mask" };
  if (current.reason === NO_LABELS.reason || findOffloadingChains(nft).length === 0) return current;
  const unguarded = findOffloadingChains(nft, MARK_GUARD.bits);
  return findOffloadingChains(nft, LABEL_BITS).some((chain) => !unguarded.includes(chain)) ? MARK_GUARD : IN_LABELS;
}

/** The bits in which rules that an earlier run has left behind kept the state, if those are the usual marks. */
export function findLeftoverBits(rules: string): StateBits | undefined {
  return /(ct mark|connmark).*0x0?7000000\b/.test(rules) ? markBits() : undefined;
}
