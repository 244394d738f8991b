import type { Tuple } from "../../ffi/conntrack-messages.ts";
import type { LogEntry } from "../daemon-status.ts";
import type { Network } from "../network/network.ts";
import { formatAddress, formatMac } from "../packet/address.ts";
import type { Client } from "../policy/groups.ts";
import type { Decision } from "../policy/policy.ts";
import type { TrafficKind } from "../protocol/reading.ts";
import { toTimestamp } from "../state/store.ts";
import { toReason, type VerdictEvent } from "./event-ring.ts";
import { History } from "./history.ts";
import { BlockSummary, SUMMARY_INTERVAL } from "./summary.ts";
import { log } from "./system-log.ts";

/** An open connection that has been cut. */
export interface CutEvent {
  name: string;
  protocol: TrafficKind;
  client: Client;
  decision: Decision;
  /** As the client has it. */
  tuple: Tuple;
}

type Details = Omit<LogEntry, "id" | "time" | "client" | "mac" | "device" | "server">;

/** Turns verdicts into log entries, for the history and the system log. */
export class EventRecorder {
  readonly history = new History();
  readonly summary = new BlockSummary((line) => log.info(line));
  recordsAllowed = false;
  private summarised = performance.now();
  private readonly network: Network;
  private readonly observed: true | undefined;

  constructor(network: Network, observing: boolean) {
    this.network = network;
    this.observed = observing || undefined;
  }

  /** To be called every second. */
  check(): void {
    if (performance.now() - this.summarised < SUMMARY_INTERVAL) return;
    this.summarised = performance.now();
    this.summary.flush();
  }

  /** `byAddress` is a block that the verdict on the name knows nothing of. */
  noteVerdict(event: VerdictEvent, byAddress?: Decision): void {
    const blocked = event.blocked || byAddress !== undefined;
    if (!blocked && !this.recordsAllowed) return;
    const { bytes, addressSize, name, protocol, serverPort: port } = event;
    const address = (start: number): Uint8Array => bytes.subarray(start, start + addressSize);
    const { wanted: _, ...reason } = { wanted: "", ...(byAddress ? toReason(byAddress) : event.reason()) };
    const verdict = blocked ? "blocked" : "allowed";
    this.record(address(event.client), event.mac, address(event.server), {
      verdict,
      protocol,
      name,
      port,
      ...reason,
      ambiguous: event.isSuspect || undefined,
    });
  }

  noteCut({ name, protocol, client, decision, tuple }: CutEvent): void {
    this.record(client.address, client.mac, tuple.destination, {
      verdict: "blocked",
      protocol,
      name,
      port: tuple.destinationPort,
      ...toReason(decision),
      cut: true,
    });
  }

  private record(address: Uint8Array, knownMac: number, server: Uint8Array, details: Details): void {
    const client = formatAddress(address);
    const mac = knownMac || this.network.macOf(client);
    const entry = {
      time: toTimestamp(Date.now()),
      ...details,
      client,
      mac: mac ? formatMac(mac) : undefined,
      device: this.network.nameOf(mac, client),
      server: formatAddress(server),
      observed: this.observed,
    };
    this.history.add(entry, performance.now());
    if (entry.verdict === "blocked") this.summary.add(entry);
  }
}
