// Our own rules do not queue the SYN, so the inspector knows neither where a stream starts, nor when ports are used again.
import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { CONVERSATIONS, Connection, deliveries, isns, post } from "../support/conversations.ts";
import { Pipeline } from "../support/pipeline.ts";
import { bytes, dnsMessage, httpRequest, overTcp, split, tlsHello } from "../support/wire.ts";

const open = (options = {}, pipeline = new Pipeline({ ownRules: true })) =>
  new Connection(pipeline, { syn: false, ...options });
const isRefused = (outcome) => outcome === "block" || outcome === "reset";

test.each(["tls", "records", "http"])("%s, however it is split, reordered and sent again", (kind) => {
  for (const name of ["blocked.example", "allowed.example"]) {
    fc.assert(
      fc.property(deliveries(CONVERSATIONS[kind](name), 60), isns, (pieces, isn) => {
        const connection = open({ isn });
        expect(pieces.map((piece) => connection.send(piece)).includes("block")).toBe(name === "blocked.example");
        expect(connection.pipeline.seen.join()).toContain(name);
      }),
    );
  }
});

test.each(["tls", "records", "http"])("%s in single bytes, backwards, and with the first byte last", (kind) => {
  const whole = CONVERSATIONS[kind]("blocked.example");
  const pieces = split(whole, [...whole.keys()]);
  for (const order of [pieces, pieces.toReversed(), [...pieces.slice(1), pieces[0]]]) {
    const connection = open();
    expect(order.map((piece) => connection.send(piece))).toContain("block");
  }
});

test.each(["body", "chunks", "tunnel", "dns"])("%s, cut at each byte, on a port that NAT has chosen", (kind) => {
  const whole = CONVERSATIONS[kind]("blocked.example");
  for (const cut of whole.keys()) {
    const connection = open({ toPort: 5353 });
    expect(
      isRefused(
        split(whole, [cut])
          .map((piece) => connection.send(piece))
          .at(-1),
      ),
    ).toBe(true);
    expect(connection.pipeline.seen.map((entry) => entry.split(" ")[1])).toEqual(["first.example", "blocked.example"]);
  }
});

test("with rules of the owner's, DNS is read only on port 53", () => {
  expect(new Connection(new Pipeline(), { toPort: 5353 }).send({ data: overTcp(dnsMessage("blocked.example")) })).toBe(
    "release",
  );
});

test("an unknown protocol is let go when the kernel sees the server answer, or after 16 KiB in 17 segments", () => {
  const talk = open();
  const line = bytes("SSH-2.0-x\r\n");
  expect([0, 0, 40].map((heard, index) => talk.send({ offset: index * line.length, data: line, heard }))).toEqual([
    "releaseOnAnswer",
    "pass",
    "pass",
  ]);
  const upload = open();
  const outcomes = Array.from({ length: 17 }, (_, index) =>
    upload.send({ offset: 1000 * index, data: Buffer.alloc(1000, 0x17) }),
  );
  expect(outcomes).toEqual(["releaseOnAnswer", ...Array(15).fill("pass"), "release"]);
  expect([talk, upload].map(({ pipeline }) => pipeline.inspector.flows.pending.bytes)).toEqual([0, 0]);
});

test("the rest of an allowed hello, which was on its way, is not kept", () => {
  const connection = open();
  const outcomes = split(tlsHello("a.example", { after: 1500 }), [1400]).map((piece) => connection.send(piece));
  expect([outcomes, connection.pipeline.inspector.flows.pending.bytes]).toEqual([["releaseOnAnswer", "pass"], 0]);
});

test("a connection on ports that are used again gets a verdict of its own, wherever its numbers lie", () => {
  const openings = fc.record({
    kind: fc.constantFrom("tls", "http"),
    name: fc.constantFrom("blocked.example", "allowed.example"),
    cut: fc.nat(300),
    // From the end of the connection before: Linux's clock, TIME-WAIT's rule, and other systems' chance.
    step: fc.oneof(
      fc.integer({ min: 2, max: 200_000 }),
      fc.constant(65_537),
      fc.integer({ min: -(2 ** 31), max: -100_000 }),
    ),
  });
  fc.assert(
    fc.property(fc.array(openings, { minLength: 2, maxLength: 6 }), (connections) => {
      const pipeline = new Pipeline({ ownRules: true });
      let isn = 0;
      for (const [serverIsn, { kind, name, cut, step }] of connections.entries()) {
        const whole = CONVERSATIONS[kind](name);
        isn = (isn + step) | 0;
        const connection = open({ isn, serverIsn }, pipeline);
        expect(
          split(whole, [cut])
            .map((piece) => connection.send(piece))
            .includes("block"),
        ).toBe(name === "blocked.example");
        isn += whole.length;
      }
    }),
  );
});

test("the numbers of an allowed connection do not carry a later one's hello through", () => {
  const allowed = tlsHello("a.example");
  for (const offset of [0, allowed.length]) {
    const first = open();
    expect(first.send({ data: allowed })).toBe("releaseOnAnswer");
    expect(open({ serverIsn: 9000 }, first.pipeline).send({ offset, data: tlsHello("blocked.example") })).toBe("block");
  }
});

test("a later request is read when its segments change places after a download", () => {
  const connection = open();
  const first = httpRequest("a.example");
  connection.send({ data: first });
  const pieces = split(httpRequest("blocked.example"), [25]).toReversed();
  const outcomes = pieces.map(({ offset, data }) =>
    connection.send({ offset: first.length + offset, data, heard: 5_000_000 }),
  );
  expect(outcomes).toEqual(["pass", "block"]);
});

test("a first request whose segments change places stays watched when the server answers", () => {
  const connection = open();
  const pieces = split(httpRequest("a.example"), [25]).toReversed();
  expect(pieces.map((piece) => connection.send(piece))).toEqual(["releaseOnAnswer", "watch"]);
});

test("HTTP stays watched when a segment of its body is lost while the server talks", () => {
  const connection = open();
  const head = post("a.example", "Content-Length: 4000", "");
  connection.send({ data: head });
  const body = [1, 2, 3].map((index) =>
    connection.send({ offset: head.length + 1000 * index, data: Buffer.alloc(1000), heard: 10 * index }),
  );
  const next = split(httpRequest("blocked.example"), [20]).map(({ offset, data }) =>
    connection.send({ offset: head.length + 4000 + offset, data, heard: 99 }),
  );
  expect([...body, ...next]).toEqual(["pass", "pass", "pass", "pass", "block"]);
});

test("a cut connection stays blocked, and the next on its ports does not", () => {
  const connection = open();
  const hello = tlsHello("a.example");
  connection.send({ data: hello });
  const { flows } = connection.pipeline.inspector;
  flows.cut(flows.table.key.slice(), 0);
  expect(connection.send({ offset: hello.length, data: bytes("\x17\x03\x03 more"), heard: 4000 })).toBe("block");
  expect(open({ isn: 900_000, serverIsn: 7 }, connection.pipeline).send({ data: hello })).toBe("releaseOnAnswer");
});
