import { QUIC_VERSIONS } from "../protocol/quic-versions.ts";
import type { Marks } from "./marks.ts";

/** What the rules are to do. docs/architecture.md explains them; each back end spells the same ones. */
export interface Plan {
  /** The first queue, or the log group when observing. */
  queue: number;
  workers: number;
  marks: Marks;
  action: "reject" | "drop";
  failClosed: boolean;
  observe: boolean;
  quic: boolean;
  dns: boolean;
  /** Queue DNS queries too, for the MAC addresses that their answers lack. */
  dnsQueries: boolean;
}

export interface Backend {
  readonly name: "nft" | "iptables";
  /** Whether every change to its rules shows in the nf_tables generation. */
  readonly usesNfTables: boolean;
  /** Throws if the kernel would refuse the plan. It changes no rule. */
  probe(plan: Plan): Promise<void>;
  /** Puts our rules in place of any that we had. Returns what the owner should know about them. */
  apply(plan: Plan): Promise<string[]>;
  /** Our rules as the kernel has them, with their places among the owner's; "" when there are none. */
  describe(): Promise<string>;
  remove(): Promise<void>;
}

/** The header lengths of TCP, in words, the usual ones first. A packet that is only its headers tells us nothing. */
export const TCP_HEADER_WORDS = [8, 5, 11, 13, 15, 10, 6, 7, 9, 12, 14];
/** An IPv6 header and the longest TCP header. */
export const LONGEST_EMPTY_SEGMENT = 100;

/** The QUIC versions that we can read, with neighbours joined. */
export function quicVersionRanges(): [number, number][] {
  const ranges: [number, number][] = [];
  for (const { first, last } of QUIC_VERSIONS) {
    const previous = ranges.at(-1);
    if (previous?.[1] === first - 1) previous[1] = last;
    else ranges.push([first, last]);
  }
  return ranges;
}
