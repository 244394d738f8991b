import { type Packet, UDP } from "../packet/packet.ts";
import type { Client, Decision, Policy } from "../policy/policy.ts";
import { PROTOCOLS, type Reading } from "../protocol/reading.ts";
import { AliasTable } from "./alias-table.ts";
import { Counter, verdictCounter } from "./counters.ts";
import { MacTable } from "./mac-table.ts";
import type { Judge } from "./outcome.ts";

/** `client` and `packet` are reused after the call. */
export type Report = (
  name: string,
  decision: Decision | undefined,
  client: Client,
  packet: Packet,
  reading: Reading,
) => void;

/** Puts the names that the readers find before the policy, and counts and reports each verdict once. */
export class NameJudge {
  policy: Policy;
  private readonly report: Report;
  private readonly counters: Float64Array;
  private readonly byAnswer: boolean;
  private readonly ipv4: Client = { address: new Uint8Array(4), mac: 0, local: false };
  private readonly ipv6: Client = { address: new Uint8Array(16), mac: 0, local: false };
  private readonly macs: MacTable;
  private readonly aliases: AliasTable;

  /** With `byAnswer`, DNS over UDP is judged by its answers alone; otherwise by its queries, and answers for CNAMEs. */
  constructor(
    policy: Policy,
    report: Report,
    counters: Float64Array,
    byAnswer: boolean,
    macs = new MacTable(),
    aliases = new AliasTable(),
  ) {
    this.aliases = aliases;
    this.macs = macs;
    this.policy = policy;
    this.report = report;
    this.counters = counters;
    this.byAnswer = byAnswer;
  }

  readonly judge: Judge = (name, packet, reading) => {
    const isDns = reading.protocol === "dns";
    const client = this.findClient(packet, reading.answer, isDns);
    const decidingSide = !isDns || reading.answer === (this.byAnswer && packet.protocol === UDP);
    if (!decidingSide && !reading.answer) return false;

    const { policy } = this;
    // A resolver that validates needs the keys of a blocked domain to reach an allowed name below it.
    let decision = reading.asksForKeys ? undefined : policy.decide(client, name, isDns, reading.aliases);
    if (policy.matcher.cutShort) this.counters[Counter.patternLimit]++;
    if (isDns) decision = this.followAliases(name, decision, client, packet, reading.aliases);
    const blocked = decision?.blocked === true;
    if (decidingSide || decision?.alias !== undefined) {
      this.counters[verdictCounter(PROTOCOLS.indexOf(reading.protocol), blocked)]++;
      this.report(name, decision, client, packet, reading);
    }
    return blocked;
  };

  /**
   * Lets a shared resolver look up the CNAME targets of an allowed name. It notes them in the answers that such a
   * resolver gets, and in those that this machine's gives, which may come from a cache that is older than we are.
   */
  private followAliases(
    name: string,
    decision: Decision | undefined,
    client: Client,
    packet: Packet,
    targets: readonly string[],
  ): Decision | undefined {
    const { policy, aliases } = this;
    const isResolver = policy.isResolver(client);
    if (!(decision?.blocked ? isResolver : targets.length > 0 && (isResolver || packet.sent))) return decision;
    const allowed = [name, aliases.get(name)].find((each) => each !== undefined && policy.allowsForAnyone(each));
    if (allowed === undefined) return decision;
    for (const target of targets) aliases.set(target, allowed);
    return decision?.blocked ? undefined : decision;
  }

  private findClient(packet: Packet, isAnswer: boolean, isDns: boolean): Client {
    const { bytes, addressSize } = packet;
    const client = addressSize === 4 ? this.ipv4 : this.ipv6;
    const start = isAnswer ? packet.destination : packet.source;
    for (let index = 0; index < addressSize; index++) client.address[index] = bytes[start + index];
    // An answer that we send to one of our own addresses has that address at both ends, or travels within 127/8.
    const toSelf =
      isAnswer &&
      packet.sent &&
      (bytes.compare(bytes, packet.source, packet.destination, start, start + addressSize) === 0 ||
        (addressSize === 4 && bytes[start] === 127));
    client.local = isAnswer ? packet.received || toSelf : packet.sent;
    client.mac = isAnswer ? 0 : packet.mac;
    if (!isDns || this.policy.rules.groups.length === 0) return client;

    if (isAnswer) client.mac = this.macs.get(client.address);
    else this.macs.set(client.address, packet.mac);
    return client;
  }
}
