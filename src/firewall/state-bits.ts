import { type BitChange, FIRST_LABEL } from "../../ffi/conntrack-messages.ts";

export const DEFAULT_MARK_MASK = 0x07000000;
/** The only packet mark that we ever set, on a packet that is being refused. It tells the worker so. */
export const REFUSED_MARK = 0xb10cd0e5;

/** `watch`: we still want to see the connection, so it must not be offloaded. */
export type ConnectionState = "watch" | "allow" | "block";

/**
 * Where a connection's state is kept: three conntrack labels, or three bits of the connection mark. Each state has a
 * bit of its own, so that wiping bits can only make a connection undecided, never allowed.
 */
export interface StateBits extends Record<ConnectionState, number> {
  field: BitChange["field"];
  /** All three. */
  mask: number;
}

function takeLowestThree(field: StateBits["field"], mask: number): StateBits {
  const [watch, allow, block] = Array.from({ length: 32 }, (_, bit) => 2 ** bit).filter((bit) => mask & bit);
  return { field, watch, allow, block, mask: watch + allow + block };
}

/** The labels 124, 125 and 126. Owners' flowtable guards name the first two. */
export const LABEL_BITS = takeLowestThree("label", 0x70000000);

export function markBits(mask = DEFAULT_MARK_MASK): StateBits {
  return takeLowestThree("mark", mask);
}

export function labelOf(state: ConnectionState): number {
  return FIRST_LABEL + Math.log2(LABEL_BITS[state]);
}

/** A rule can set a label but never clear one, so the guard for labels asks for `watch` without `allow`. A block keeps that. */
export function changeTo(state: ConnectionState, bits: StateBits): BitChange {
  const { field, mask, watch } = bits;
  return { field, mask, value: bits[state] + (state === "block" && field === "label" ? watch : 0) };
}

export function hex(value: number): string {
  return `0x${(value >>> 0).toString(16).padStart(8, "0")}`;
}
