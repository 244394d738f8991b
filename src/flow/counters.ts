/** What the packet path counts, as indexes into one array that other threads may read. */
export const Counter = {
  packets: 0,
  /** Let through unread, or dropped if fail-closed: the socket's buffer was full. */
  overflows: 1,
  overruns: 2,
  errors: 3,
  fragments: 4,
  oversize: 5,
  forgotten: 6,
  echStripped: 7,
  eventsLost: 8,
  patternLimit: 9,
  /** Turns of the packet loop: the sign that it is alive. */
  turns: 10,
  /** Messages that needed a buffer: those in several pieces, and all of QUIC. */
  buffered: 11,
  /** Connections with decoys, contradictions or urgent bytes. */
  ambiguous: 12,
  refusedUnnamed: 13,
  safeSearches: 14,
  /** Followed by allowed and blocked for each of PROTOCOLS. */
  verdicts: 15,
} as const;

export function createCounters(): Float64Array {
  return new Float64Array(new SharedArrayBuffer(8 * (Counter.verdicts + 8)));
}

export function verdictCounter(protocolIndex: number, blocked: boolean): number {
  return Counter.verdicts + 2 * protocolIndex + Number(blocked);
}
