import { decodePacket, type Packet, TCP } from "../packet/packet.ts";
import { finishPacket } from "../packet/rewrite.ts";
import { hasDnsPort, readDns } from "../protocol/dns.ts";
import { rewriteAsNxdomain, stripEch } from "../protocol/dns-rewrite.ts";
import { findQuicVersion } from "../protocol/quic-versions.ts";
import { Reading, Status } from "../protocol/reading.ts";
import { Counter } from "./counters.ts";
import { FlowStates } from "./flow-states.ts";
import { type InspectorOptions, type Judge, Outcome } from "./outcome.ts";
import { QuicInspector } from "./quic-inspector.ts";
import { StreamInspector } from "./stream-inspector.ts";

/** The step from a packet to its verdict, for the queue, the log and capture files alike. */
export class Inspector {
  readonly flows: FlowStates;
  private readonly reading = new Reading();
  private readonly streams: StreamInspector;
  private readonly quic: QuicInspector | undefined;
  private readonly judge: Judge;
  private readonly options: InspectorOptions;
  private readonly counters: Float64Array;

  constructor(judge: Judge, options: InspectorOptions, counters: Float64Array) {
    this.judge = judge;
    this.options = options;
    this.counters = counters;
    this.flows = new FlowStates(counters);
    this.streams = new StreamInspector(this.flows, judge, options, counters);
    this.quic = options.protocols.includes("quic") ? new QuicInspector(this.flows, judge, counters) : undefined;
  }

  /** Decodes the IP packet into `packet`, on which the caller has noted what it knows. `now` is in milliseconds. */
  inspect(packet: Packet, bytes: Buffer, start: number, end: number, now: number): Outcome {
    this.counters[Counter.packets]++;
    const readable = decodePacket(packet, bytes, start, end);
    if (packet.fragment >= 0) this.counters[Counter.fragments]++;
    if (!readable) return Outcome.pass;
    const outcome = packet.protocol === TCP ? this.streams.inspect(packet, now) : this.inspectDatagram(packet, now);
    // A first fragment is read as far as it goes, but only a whole packet can be given new checksums.
    return outcome === Outcome.rewrite && packet.fragment >= 0 ? Outcome.block : outcome;
  }

  private inspectDatagram(packet: Packet, now: number): Outcome {
    const { reading } = this;
    const { bytes, payload, end } = packet;
    const dns = this.options.ownRules || hasDnsPort(packet);
    if (!dns || readDns(bytes, payload, end, reading) !== Status.done) {
      return this.quic && findQuicVersion(bytes, payload, end) ? this.quic.inspect(packet, now) : Outcome.pass;
    }
    if (reading.names.length === 0 || !this.options.protocols.includes("dns")) return Outcome.pass;
    if (this.judge(reading.names[0], packet, reading)) {
      if (!reading.answer) return Outcome.block;
      finishPacket(packet, rewriteAsNxdomain(bytes, payload, end));
      return Outcome.rewrite;
    }
    if (!reading.answer || !this.options.stripEch || packet.fragment >= 0 || !stripEch(bytes, payload, end))
      return Outcome.pass;
    this.counters[Counter.echStripped]++;
    finishPacket(packet, end);
    return Outcome.rewrite;
  }
}
