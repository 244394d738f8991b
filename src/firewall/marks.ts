export const DEFAULT_MARK_MASK = 0x07000000;

/**
 * Our bits in the packet and connection marks. Each state has a bit of its own, so that clearing bits can only
 * make a connection undecided, never allowed.
 */
export interface Marks {
  /** On a connection: we still want to see it, so it must not be offloaded. */
  watch: number;
  allow: number;
  block: number;
  /** All three. On a queued packet, that value says that NAT has moved it from port 53. */
  mask: number;
}

/** Takes the lowest three bits of `mask`; undefined if it has fewer. */
export function splitMarks(mask: number): Marks | undefined {
  const [watch, allow, block] = Array.from({ length: 32 }, (_, bit) => 2 ** bit).filter((bit) => mask & bit);
  return block === undefined ? undefined : { watch, allow, block, mask: watch + allow + block };
}

/**
 * An owner's rule that copies the whole connection mark to the packet copies these too, and an `ip rule` for that
 * mark then misses. So we clear them before routing. The block bit stays: it may be a verdict on its way.
 */
export function strayBits({ watch, allow }: Marks): number {
  return watch + allow;
}

export function hex(value: number): string {
  return `0x${(value >>> 0).toString(16).padStart(8, "0")}`;
}
