// The ways in which apps against filters send a first message, and a model of the server that receives it.
import { bytes, tcpPacket } from "./wire.ts";

export const DECOY_HOPS = 3;
const URGENT = 0x38;

/** What keeps a server from taking a decoy. Each changes the options of `tcpPacket`. */
export const FOOLINGS = {
  ttl: () => ({ hops: DECOY_HOPS }),
  badsum: () => ({ spoilsChecksum: true }),
  md5sig: () => ({ tcpOptions: bytes(1, 1, 19, 18, Buffer.alloc(16, 5)) }),
  datanoack: () => ({ flags: 0x08 }),
  badseq: ({ seq, ack }) => ({ seq: seq - 10_000, ack: ack - 66_000 }),
  "far badseq": ({ seq }) => ({ seq: seq + 0x80000000 }),
};

const real = (message, from, to) => ({ offset: from, data: message.subarray(from, to) });
const fake = (offset, data) => ({ offset, data, isDecoy: true });
const zeros = (size) => Buffer.alloc(size);

/** `m` is the message, `decoy` another with an allowed name, and the name runs from `start` over `mid` to `end`. */
export const EVASIONS = {
  "split at 1": ({ m }) => [real(m, 0, 1), real(m, 1)],
  "split in the name": ({ m, mid }) => [real(m, 0, mid), real(m, mid)],
  disorder: ({ m, mid }) => [real(m, mid), real(m, 1, mid), real(m, 0, 1)],
  fake: ({ m, decoy }) => [fake(0, decoy), real(m, 0)],
  "fake of zeros": ({ m }) => [fake(0, zeros(64)), real(m, 0)],
  "fakes, and then a split": ({ m, decoy, mid }) => [...Array(20).fill(fake(0, decoy)), real(m, 0, mid), real(m, mid)],
  "fake, and then disorder": ({ m, decoy, mid }) => [fake(0, decoy), real(m, mid), real(m, 0, mid)],
  "fake of the first part, sent again": ({ m, decoy, mid }) => [
    fake(0, decoy.subarray(0, mid)),
    real(m, mid),
    real(m, 0, mid),
  ],
  fakedsplit: ({ m, mid }) => {
    const [first, second] = [fake(0, zeros(mid)), fake(mid, zeros(m.length - mid))];
    return [first, real(m, 0, mid), first, second, real(m, mid), second];
  },
  fakeddisorder: ({ m, mid }) => {
    const [first, second] = [fake(0, zeros(mid)), fake(mid, zeros(m.length - mid))];
    return [second, real(m, mid), second, first, real(m, 0, mid), first];
  },
  hostfakesplit: ({ m, start, mid, end }) => {
    const host = fake(start, bytes("x".repeat(end - start - 4), ".org"));
    return [real(m, 0, start), host, real(m, start, mid), real(m, mid, end), host, real(m, end)];
  },
  "hostfakesplit, with the name last": ({ m, start, end }) => [
    real(m, 0, start),
    fake(start, bytes("x".repeat(end - start - 4), ".org")),
    real(m, end),
    real(m, start, end),
  ],
  "a fake for every few bytes": ({ m, end }) => {
    const offsets = Array.from({ length: Math.ceil(end / 5) }, (_, index) => 5 * index);
    const last = 5 * offsets.length;
    return [...offsets.flatMap((at) => [fake(at, bytes("fakes")), real(m, at, at + 5)]), real(m, last)];
  },
  "seqovl of one byte": ({ m }) => [{ offset: -1, data: bytes(0, m.subarray(0, 2)) }, real(m, 2)],
  "seqovl of a whole decoy": ({ m, decoy }) => [
    { offset: -decoy.length, data: bytes(decoy, m.subarray(0, 1)) },
    real(m, 1),
  ],
  "seqovl of most of a decoy": ({ m, decoy, mid }) => [
    { offset: 4 - decoy.length, data: bytes(decoy.subarray(0, -4), m.subarray(0, mid)) },
    real(m, mid),
  ],
  "seqovl in disorder": ({ m, mid }) => [{ offset: mid - 8, data: bytes(zeros(8), m.subarray(mid)) }, real(m, 0, mid)],
  "an urgent byte in the name": ({ m, mid }) => [
    { offset: 0, data: bytes(m.subarray(0, mid), "a"), urgent: mid + 1 },
    { offset: mid + 1, data: m.subarray(mid) },
  ],
  "an urgent byte, in disorder": ({ m }) => [
    { offset: 2, data: m.subarray(1) },
    { offset: 0, data: bytes(m.subarray(0, 1), "a"), urgent: 2 },
  ],
};

export function evade(evasion, message, name, decoy) {
  const start = message.indexOf(name);
  return EVASIONS[evasion]({ m: message, decoy, start, mid: start + 4, end: start + name.length });
}

/** `seq` is that of the stream's first byte. */
export function toPacket({ offset, data, isDecoy, urgent }, fooling, { seq, ack, ...route }) {
  const numbers = { seq: seq + offset, ack };
  return tcpPacket(data, {
    ...route,
    ...numbers,
    ...(urgent && { flags: URGENT, urgent }),
    ...(isDecoy && FOOLINGS[fooling](numbers)),
  });
}

/** What the server's program reads of the segments that reach it. Servers differ in which of two overlaps they keep. */
export function receive(segments, keepsFirst) {
  const held = new Map();
  const urgent = new Set();
  let next = 0;
  for (const { offset, data, urgent: pointer } of segments) {
    if (pointer) urgent.add(offset + pointer - 1);
    for (const [index, byte] of data.entries())
      if (offset + index >= next && !(keepsFirst && held.has(offset + index))) held.set(offset + index, byte);
    while (held.has(next)) next++;
  }
  return Buffer.from(Array.from({ length: next }, (_, at) => at).flatMap((at) => (urgent.has(at) ? [] : held.get(at))));
}
