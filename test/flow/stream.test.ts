import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { Counter } from "../../src/flow/counters.ts";
import { MAX_FLOWS, MAX_PENDING, MAX_PENDING_AGE } from "../../src/flow/limits.ts";
import { CONVERSATIONS, Connection, decoy, deliveries, isns, post, SYN } from "../support/conversations.ts";
import { Pipeline } from "../support/pipeline.ts";
import { bytes, clientHello, hex, httpRequest, split, tcpPacket, tlsHello, tlsRecords } from "../support/wire.ts";

test.each(Object.keys(CONVERSATIONS))("%s, however it is split, reordered and sent again", (kind) => {
  const route = { toPort: kind === "dns" ? 53 : 443 };
  const refusal = kind === "dns" ? "reset" : "block";
  for (const name of ["blocked.example", "allowed.example"]) {
    const whole = CONVERSATIONS[kind](name);
    const nameEnd = whole.lastIndexOf("example") + 7;
    fc.assert(
      fc.property(deliveries(whole, 30), isns, (pieces, isn) => {
        // A body that begins a segment which comes before its head cannot be told from a request.
        fc.pre(
          kind !== "body" ||
            !pieces.some(({ offset }) => offset >= whole.indexOf(decoy) - 1 && offset < whole.indexOf(decoy) + 3),
        );
        const pipeline = new Pipeline();
        const connection = new Connection(pipeline, { isn, ...route });
        const received = new Uint8Array(whole.length);
        const outcomes = [];
        for (const piece of pieces) {
          outcomes.push(connection.send(piece));
          if (outcomes.at(-1) !== refusal) received.fill(1, piece.offset, piece.offset + piece.data.length);
        }
        expect(pipeline.seen.some((entry) => entry.endsWith(` ${name}`))).toBe(true);
        expect(outcomes.includes(refusal)).toBe(name === "blocked.example");
        if (name === "blocked.example")
          expect(
            received
              .subarray(0, Math.max(nameEnd + 4, ["records", "dns"].includes(kind) ? whole.length : 0))
              .includes(0),
          ).toBe(true);
        else expect(pipeline.inspector.flows.pending.bytes).toBe(0);
      }),
    );
  }
});

test.each(Object.keys(CONVERSATIONS))("%s, cut at each byte and in single bytes", (kind) => {
  const whole = CONVERSATIONS[kind]("blocked.example");
  const everyByte = [...whole.keys()];
  const pipeline = new Pipeline();
  for (const [index, cuts] of [...everyByte.map((cut) => [cut]), everyByte].entries()) {
    const connection = new Connection(pipeline, { port: 1000 + index, toPort: kind === "dns" ? 53 : 443 });
    pipeline.seen = [];
    expect(
      split(whole, cuts)
        .map((piece) => connection.send(piece))
        .at(-1),
    ).toBe(kind === "dns" ? "reset" : "block");
    expect(pipeline.seen.map((entry) => entry.split(" ")[1]).filter((name) => name !== "first.example")).toEqual([
      "blocked.example",
    ]);
  }
});

test.each([
  ["IPv4 options", { options: hex("01010101 94040000") }],
  ["TCP options", { tcpOptions: hex(`0101080a ${"00".repeat(8)} 0101050a ${"00".repeat(8)}`) }],
  [
    "IPv6 extension headers",
    {
      from: "2001:db8::1",
      to: "2001:db8::2",
      extensions: [
        [0, hex("00 010400000000")],
        [43, hex(`01 ${"00".repeat(14)}`)],
        [51, hex(`01 ${"00".repeat(10)}`)],
        [44, hex("00 0000 00000001")],
        [60, hex("00 010400000000")],
      ],
    },
  ],
])("the name is found behind %s", (_title, route) => {
  expect(new Connection(new Pipeline(), route).send({ data: httpRequest("blocked.example") })).toBe("block");
});

test("an offloaded packet, whose length field may be 0, is read to its end", () => {
  const packet = tcpPacket(tlsRecords(clientHello("blocked.example", { before: 65_000 })));
  expect([new Pipeline().feed(packet), new Pipeline().feed(packet.fill(0, 2, 4))]).toEqual(["block", "block"]);
});

test("TLS and unknown protocols are released, and HTTP stays watched", () => {
  const first = (data) => new Connection(new Pipeline()).send({ data });
  expect([tlsHello("a.example"), tlsHello(), bytes("SSH-2.0-x\r\n"), httpRequest("a.example")].map(first)).toEqual([
    "release",
    "release",
    "release",
    "pass",
  ]);
});

test("after an upgrade, frames release the connection, but a request is still judged", () => {
  const head = post("a.example", "Upgrade: websocket", "");
  for (const [data, outcome] of [
    [hex("81 05"), "release"],
    [httpRequest("blocked.example"), "block"],
  ]) {
    const connection = new Connection(new Pipeline());
    expect([connection.send({ data: head }), connection.send({ offset: head.length, data })]).toEqual([
      "pass",
      outcome,
    ]);
  }
});

test("HTTP is read again after bytes that we never saw, and after a head past the limit", () => {
  for (const gap of [4, 1_000_000]) {
    const connection = new Connection(new Pipeline());
    const head = post("a.example", "Transfer-Encoding: chunked", "");
    connection.send({ data: head });
    expect(connection.send({ offset: head.length + gap, data: httpRequest("blocked.example") })).toBe("block");
  }
  const pipeline = new Pipeline();
  const connection = new Connection(pipeline);
  const head = post("a.example", `Cookie: ${"x".repeat(100_000)}`, "");
  const cuts = Array.from({ length: 70 }, (_, index) => 1448 * index);
  expect(new Set(split(head, cuts).map((piece) => connection.send(piece)))).toEqual(new Set(["pass"]));
  expect([
    connection.send({ offset: head.length, data: httpRequest("blocked.example") }),
    pipeline.counters[Counter.oversize],
  ]).toEqual(["block", 1]);
});

test("a request is read though the connection's first segment never came", () => {
  expect(new Connection(new Pipeline()).send({ offset: 90, data: httpRequest("blocked.example") })).toBe("block");
});

test("a reader that is switched off reads nothing", () => {
  for (const [kind, protocols] of [
    ["tls", ["http"]],
    ["http", ["tls"]],
    ["dns", ["http", "tls"]],
  ]) {
    expect(
      new Connection(new Pipeline({ protocols }), { toPort: 53 }).send({
        data: CONVERSATIONS[kind]("blocked.example"),
      }),
    ).toBe("release");
  }
});

const halves = split(tlsHello("blocked.example", { before: 1500 }), [1000]);

test("an unfinished hello is counted past its age limit, and still read from the log of segments", () => {
  for (const [wait, outcome, forgotten] of [
    [MAX_PENDING_AGE, "block", 0],
    [MAX_PENDING_AGE + 1, "block", 1],
  ]) {
    const pipeline = new Pipeline();
    const connection = new Connection(pipeline);
    connection.send(halves[0]);
    expect([connection.send(halves[1], wait), pipeline.counters[Counter.forgotten]]).toEqual([outcome, forgotten]);
  }
});

test("floods stay within the limits, and one of SYNs does not push out an unfinished hello", () => {
  const pipeline = new Pipeline();
  const { flows } = pipeline.inspector;
  const connection = new Connection(pipeline);
  connection.send(halves[0]);
  const syn = tcpPacket("", { flags: SYN, from: "192.0.2.9" });
  for (let port = 0; port < MAX_FLOWS + 1000; port++) {
    syn.writeUInt16BE(port, 20);
    pipeline.feed(syn);
  }
  expect([flows.table.size, connection.send(halves[1])]).toEqual([MAX_FLOWS, "block"]);

  for (let client = 0; client < 300; client++) {
    new Connection(pipeline, { from: `2001:db8::${client}`, to: "2001:db8::" }).send({
      offset: 60_000,
      data: bytes("x"),
    });
  }
  expect(flows.pending.bytes).toBeLessThanOrEqual(MAX_PENDING.bytes);
  expect(pipeline.counters[Counter.forgotten]).toBe(300 - Math.floor(MAX_PENDING.bytes / 60_001));
});

test("a first fragment is read, a later one is not, and both are counted", () => {
  const pipeline = new Pipeline();
  const outcomes = [0x2000, 0x0010].map((fragment) =>
    pipeline.feed(tcpPacket(httpRequest("blocked.example"), { fragment })),
  );
  expect([outcomes, pipeline.counters[Counter.fragments]]).toEqual([["block", "pass"], 2]);
});
