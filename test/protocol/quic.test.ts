import { describe, expect, test } from "bun:test";
import { InitialKeys } from "../../src/protocol/quic-keys.ts";
import { findQuicVersion } from "../../src/protocol/quic-versions.ts";
import { Pipeline } from "../support/pipeline.ts";
import { hex, QUIC, quicInitial, udpPacket } from "../support/wire.ts";

/** The CRYPTO frame of appendix A.2, which is the same in both RFCs. */
const FRAME = hex(`
  060040f1010000ed0303ebf8fa56f12939b9584a3896472ec40bb863cfd3e86804fe3a47f06a2b69484c00000413011302010000c0000000
  10000e00000b6578616d706c652e636f6dff01000100000a00080006001d0017001800100007000504616c706e0005000501000000000033
  00260024001d00209370b2c9caa47fbabaf4559fedba753de171fa71f50f1ce15d43e994ec74d748002b0003020304000d0010000e040305
  0306030203080408050806002d00020101001c00024001003900320408ffffffffffffffff05048000ffff07048000ffff08011001048000
  75300901100f088394c8f03e51570806048000ffff`);

describe.each([
  {
    rfc: 9001,
    version: QUIC.v1,
    keys: ["1f369613dd76d5467730efcbe3b1a22d", "fa044b2f42a3fd3b46fb255c", "9f50449e04a0e810283a1e9933adedd2"],
    start: "c000000001088394c8f03e5157080000449e7b9aec34d1b1c98dd7689fb8ec11",
    tag: "e221af44860018ab0856972e194cd934",
  },
  {
    rfc: 9369,
    version: QUIC.v2,
    keys: ["8b1a0bc121284290a29e0971b5cd045d", "91f73e2351d8fa91660e909f", "45b95e15235d6f45a6b19cbcb0294ba9"],
    start: "d76b3343cf088394c8f03e5157080000449ea0c95e82ffe67b6abcdb4298b485",
    tag: "a18b2faa745b6fe189cf772a9f84cbfc",
  },
])("the test vectors of RFC $rfc", ({ version, keys, start, tag }) => {
  const packet = quicInitial(FRAME, { version, number: 2 });

  // The tag covers every byte, so with it and the start, this is the RFC's packet.
  test("the packet of appendix A.2", () => {
    expect([packet.length, packet.toString("hex", 0, 32), packet.toString("hex", 1184)]).toEqual([1200, start, tag]);
  });

  test("the client's keys of appendix A.1", () => {
    const { key, iv, hp } = new InitialKeys(findQuicVersion(packet, 0, 5), hex("8394c8f03e515708"));
    expect([key, iv, hp].map((value) => value.toString("hex"))).toEqual(keys);
  });

  test("its name is read, unless a bit of it has changed", () => {
    const pipeline = new Pipeline();
    pipeline.feed(udpPacket(packet.map((byte, index) => (index === 600 ? byte ^ 1 : byte))));
    expect(pipeline.seen).toEqual([]);
    pipeline.feed(udpPacket(packet));
    expect(pipeline.seen).toEqual(["quic example.com"]);
  });
});
