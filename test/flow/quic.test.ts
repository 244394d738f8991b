import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { Counter } from "../../src/flow/counters.ts";
import { Pipeline } from "../support/pipeline.ts";
import {
  bytes,
  clientHello,
  cryptoFrame,
  hex,
  QUIC,
  quicFlight,
  quicInitial,
  split,
  udpPacket,
} from "../support/wire.ts";

const HELLO = clientHello("blocked.example", { before: 1400 });
const [HEAD, TAIL] = split(HELLO, [1000]).map(({ offset, data }) => cryptoFrame(offset, data));
const SERVER_ID = hex("f067a5502a4262b5");
const FIRST_ID = hex("8394c8f03e515708");
const ZERO_RTT = bytes(hex("d1 00000001 08"), FIRST_ID, hex("00 20"), Buffer.alloc(32, 0xcc));

function outcomesOf(...datagrams) {
  const pipeline = new Pipeline();
  return datagrams.map((datagram) => pipeline.feed(udpPacket(datagram)));
}

test("frames that are shuffled, overlap and lie among others, over several datagrams", () => {
  const others = fc.constantFrom(hex("01"), hex("0000"), hex("02 05 00 01 00 01 01"), hex("03 05 00 00 00 01 02 03"));
  const frames = fc
    .array(fc.array(fc.nat(HELLO.length), { minLength: 2, maxLength: 12 }), { minLength: 1, maxLength: 2 })
    .map((splittings) =>
      splittings.flatMap((cuts) => split(HELLO, cuts)).map(({ offset, data }) => cryptoFrame(offset, data)),
    )
    .chain((all) => fc.shuffledSubarray(all, { minLength: all.length }));
  fc.assert(
    fc.property(
      frames,
      others,
      fc.integer({ min: 1, max: 5 }),
      fc.constantFrom(QUIC.v1, QUIC.v2),
      (all, other, perPacket, version) => {
        const groups = Map.groupBy(all, (_, index) => Math.floor(index / perPacket));
        const outcomes = outcomesOf(
          ...[...groups].map(([number, group]) =>
            quicInitial(bytes(...group.flatMap((frame) => [other, frame])), { version, number }),
          ),
        );
        expect(outcomes.join()).toMatch(/^(pass,)*block(,block)*$/);
      },
    ),
    { numRuns: 100 },
  );
});

test.each([
  ["0-RTT first, in a datagram of its own", [ZERO_RTT, ...quicFlight("blocked.example")], ["pass", "pass", "block"]],
  [
    "0-RTT first, coalesced",
    [bytes(ZERO_RTT, quicInitial(HEAD)), bytes(ZERO_RTT, quicInitial(TAIL))],
    ["pass", "block"],
  ],
  [
    "datagrams joined by offload, with padding and a short packet between",
    [bytes(quicInitial(HEAD), Buffer.alloc(57), hex("41c0ff"), quicInitial(TAIL))],
    ["block"],
  ],
  [
    "a connection id that changes mid-hello",
    [quicInitial(HEAD), quicInitial(TAIL, { id: SERVER_ID, keyId: FIRST_ID })],
    ["pass", "block"],
  ],
  [
    "a packet number that is shortened",
    [quicInitial(HEAD, { number: 700 }), quicInitial(TAIL, { number: 701, numberSize: 1 })],
    ["pass", "block"],
  ],
  [
    "a Retry, after which keys and hello start again",
    [quicInitial(HEAD), ...quicFlight("blocked.example", { id: SERVER_ID, token: "token" })],
    ["pass", "pass", "block"],
  ],
  [
    "the second half again, under either id",
    [quicInitial(HEAD), quicInitial(TAIL), quicInitial(TAIL), quicInitial(TAIL, { id: SERVER_ID, keyId: FIRST_ID })],
    ["pass", "block", "block", "block"],
  ],
  [
    "two connections between the same ports, interleaved",
    [0, 1].flatMap((half) => [quicFlight("blocked.example")[half], quicFlight("a.example", { id: SERVER_ID })[half]]),
    ["pass", "pass", "block", "release"],
  ],
  [
    "an unknown version",
    [quicInitial(cryptoFrame(0, HELLO), { version: { ...QUIC.v1, number: 0x1a2a3a4a } })],
    ["pass"],
  ],
])("%s", (_title, datagrams, expected) => expect(outcomesOf(...datagrams)).toEqual(expected));

// From mvfst's QuicConstants.h, and getQuicVersionSalt in its HandshakeLayer.cpp.
test.each([
  [QUIC.v1.salt, [0xfaceb003, 0xfaceb004, 0xfacefeed]],
  ["c3eef712c72ebb5a11a7d2432bb46365bef9f502", [0xfaceb002, 0xfaceb00e, 0xfaceb010, 0xfaceb011, 0xfaceb013]],
  ["ca6b74a5ce82fc04436bf2ea75e78c56c8c08d24", [0xfaceb014, 0xfaceb015]],
])("mvfst's versions with the salt %s", (salt, numbers) => {
  for (const number of numbers)
    expect(outcomesOf(quicInitial(cryptoFrame(0, HELLO), { version: { ...QUIC.v1, number, salt } }))).toEqual([
      "block",
    ]);
});

test("a hello past the limit passes, and is counted", () => {
  const pipeline = new Pipeline();
  const endless = bytes(
    1,
    hex("ffffff"),
    clientHello(undefined, { before: 65_000 }).subarray(4),
    Buffer.alloc(3000, 0x11),
  );
  for (const [number, { offset, data }] of split(endless, [14_000, 28_000, 42_000, 56_000]).entries()) {
    expect(pipeline.feed(udpPacket(quicInitial(cryptoFrame(offset, data), { number })))).toBe(
      number < 4 ? "pass" : "release",
    );
  }
  expect(pipeline.counters[Counter.oversize]).toBe(1);
});
