import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { readTls } from "../../src/protocol/tls.ts";
import { read } from "../support/pipeline.ts";
import { bytes, clientHello, hex, tlsHello, tlsRecords, u16 } from "../support/wire.ts";

test.each([
  ["a name, in any case, with a port or a final dot", tlsHello("A.Example.:443"), "done", ["a.example"]],
  ["no name", tlsHello(undefined, { after: 20 }), "done", []],
  ["no extensions", tlsRecords(hex(`01000029 0301 ${"00".repeat(32)} 00 0002 002f 0100`)), "done", []],
  [
    "an ECH extension beside the outer name",
    tlsHello("outer.example", { extra: [u16(0xfe0d), u16(15), "blocked.example"] }),
    "done",
    ["outer.example"],
  ],
  ["a warning alert first", bytes(hex("15 0301 0002 015a"), tlsHello("a.example")), "done", ["a.example"]],
  ["early data after it", bytes(tlsHello("a.example"), hex("14 0303 0001 01  17 0303 0001 00")), "done", ["a.example"]],
  ["a ServerHello", hex("16 0303 0004 02000000"), "notMine", []],
  ["application data", hex("17 0303 0001 00"), "notMine", []],
  ["another version", hex("16 fefd 0000"), "notMine", []],
])("%s", (_title, input, status, names) => expect(read(readTls, input)).toMatchObject({ status, names }));

test("every prefix, in records of any size, asks for more or gives the whole name", () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 300 }), fc.nat(60), fc.nat(60), (size, before, after) => {
      const hello = tlsRecords(clientHello("www.a.example", { before, after }), size);
      for (let length = 1; length <= hello.length; length++) {
        const { status, names } = read(readTls, hello.subarray(0, length));
        if (status !== "more" || names.length > 0 || length === hello.length)
          expect([status, names]).toEqual(["done", ["www.a.example"]]);
      }
    }),
    { numRuns: 60 },
  );
});
