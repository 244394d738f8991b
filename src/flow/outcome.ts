import type { Packet } from "../packet/packet.ts";
import type { Protocol, Reading } from "../protocol/reading.ts";

export const Outcome = {
  /** Let this packet through, and show us the next. */
  pass: 0,
  /** The connection is allowed, and we need see no more of it. */
  release: 1,
  block: 2,
  /** Let the packet through as it now stands in its buffer, up to its new `end`. */
  rewrite: 3,
  /** Block, and not in silence whatever the action: a resolver would send its other queries down that connection. */
  reset: 4,
  /** Pass. No reader knows these bytes, so the connection may be let go as soon as the server sends data. */
  releaseOnAnswer: 5,
  /** Pass, and take `releaseOnAnswer` back: those bytes were the middle of a message. */
  watch: 6,
} as const;
export type Outcome = (typeof Outcome)[keyof typeof Outcome];

/** True to block. `reading` says which protocol the name came in, and whether the packet is an answer. */
export type Judge = (name: string, packet: Packet, reading: Reading) => boolean;

export interface InspectorOptions {
  protocols: readonly Protocol[];
  stripEch: boolean;
  /** Our verdicts have no effect, so a blocked connection goes on and is read on. */
  passive: boolean;
  /** Our own rules choose the packets. They leave out SYNs, and know DNS by its port before NAT. */
  ownRules: boolean;
}
