import type { CaptureReader } from "../packet/capture.ts";
import { findIpHeader, readSenderMac, UNKNOWN_LINK } from "../packet/link.ts";
import { decodePacket, Packet } from "../packet/packet.ts";
import { Counter } from "./counters.ts";
import { Defragmenter } from "./fragments.ts";
import type { Inspector } from "./inspector.ts";

/** Feeds a capture's packets to the inspector, as the kernel would queue them. */
export class CaptureSource {
  /** The time of the packet being inspected, in milliseconds since the epoch. */
  time = 0;
  /** Link types whose packets were passed over. */
  readonly unknownLinks = new Set<number>();

  feed(reader: CaptureReader, inspector: Inspector, counters: Float64Array): void {
    const packet = new Packet();
    const defragmenter = new Defragmenter();
    for (let frame = reader.next(); frame; frame = reader.next()) {
      const start = findIpHeader(frame);
      if (start === UNKNOWN_LINK) this.unknownLinks.add(frame.linkType);
      if (start < 0) continue;
      this.time = frame.time;
      packet.mac = readSenderMac(frame);
      decodePacket(packet, frame.bytes, start, frame.end);
      if (packet.fragment < 0) inspector.inspect(packet, frame.bytes, start, frame.end, frame.time);
      else {
        counters[Counter.fragments]++;
        const whole = defragmenter.add(packet, frame.time);
        if (whole) inspector.inspect(packet, whole, 0, whole.length, frame.time);
      }
    }
  }
}
