// The streams that a server could make of segments which contradict each other. It may never get some of them, it may
// prefer the first or the last of two that overlap, and it may take an urgent byte out.
import { MAX_READINGS } from "./limits.ts";
import type { Segment } from "./segment-log.ts";

/** A stretch for which there are several texts. */
interface Dispute {
  at: number;
  texts: Buffer[];
}

const endOf = ({ offset, bytes }: Segment): number => offset + bytes.length;
const slice = ({ offset, bytes }: Segment, from: number, to: number): Buffer =>
  bytes.subarray(from - offset, to - offset);

export function contradicts(a: Segment, b: Segment): boolean {
  const [from, to] = [Math.max(a.offset, b.offset), Math.min(endOf(a), endOf(b))];
  return from < to && !slice(a, from, to).equals(slice(b, from, to));
}

/** The segments that leave no gap between themselves and the offset `anchor`, in their order of arrival. */
export function findRun(segments: readonly Segment[], anchor: number): Segment[] {
  let [start, end] = [Number.NEGATIVE_INFINITY, Number.NEGATIVE_INFINITY];
  for (const segment of segments.toSorted((a, b) => a.offset - b.offset)) {
    if (segment.offset > end && end > anchor) break;
    if (segment.offset > end) start = segment.offset;
    end = Math.max(end, endOf(segment));
  }
  return start > anchor || end <= anchor ? [] : segments.filter(({ offset }) => offset >= start && offset < end);
}

/** Later ones cover earlier ones. */
function paint(layers: readonly Segment[], start: number, end: number): Buffer {
  const stream = Buffer.allocUnsafe(end - start);
  for (const { offset, bytes } of layers) stream.set(bytes, offset - start);
  return stream;
}

function findDisputes(run: readonly Segment[], start: number): Dispute[] {
  const disputed = run.filter((segment) => run.some((other) => other !== segment && contradicts(segment, other)));
  const edges = [...new Set(disputed.flatMap((segment) => [segment.offset, endOf(segment)]))].sort((a, b) => a - b);
  return edges.slice(1).flatMap((to, index) => {
    const from = edges[index];
    const texts: Buffer[] = [];
    for (const segment of disputed) {
      const text = segment.offset <= from && endOf(segment) >= to && slice(segment, from, to);
      if (text && !texts.some((other) => other.equals(text))) texts.push(text);
    }
    return texts.length > 1 ? [{ at: from - start, texts }] : [];
  });
}

function without(stream: Buffer, places: readonly number[]): Buffer {
  if (places.length === 0) return stream;
  return Buffer.concat(
    [-1, ...places].map((place, index) => stream.subarray(place + 1, places[index] ?? stream.length)),
  );
}

/** With the likeliest first: the one in which the segments that are like the newest prevail. */
function* paintLikely(run: readonly Segment[], start: number, end: number): Generator<Buffer> {
  const likenesses = [...new Set(run.map(({ likeness }) => likeness).reverse())];
  for (const order of [run, run.toReversed()]) {
    for (const wanted of likenesses.slice(0, MAX_READINGS / 16))
      yield paint([...order, ...order.filter(({ likeness }) => likeness === wanted)], start, end);
    yield paint(order, start, end);
  }
}

function* paintAll(stream: Buffer, [dispute, ...rest]: readonly Dispute[]): Generator<Buffer> {
  if (!dispute) return yield stream;
  for (const text of dispute.texts) {
    stream.set(text, dispute.at);
    yield* paintAll(stream, rest);
  }
}

function findSubsets(places: readonly number[]): number[][] {
  return places.reduce<number[][]>((subsets, place) => subsets.flatMap((set) => [[...set, place], set]), [[]]);
}

/**
 * Every reading of a run, or the likely ones where that would be more than MAX_READINGS. Each begins at the run's
 * lowest offset, and is valid until the next is asked for. The first is the likeliest.
 */
export function* findReadings(run: readonly Segment[]): Generator<Buffer> {
  const [start, end] = [Math.min(...run.map(({ offset }) => offset)), Math.max(...run.map(endOf))];
  const disputes = findDisputes(run, start);
  const urgent = [...new Set(run.flatMap((each) => (each.urgent < 0 ? [] : [each.offset + each.urgent - start])))]
    .filter((place) => place < end - start)
    .sort((a, b) => a - b);
  const count = disputes.reduce((product, { texts }) => product * texts.length, 2 ** urgent.length);
  const [likeliest] = paintLikely(run, start, end);
  yield without(likeliest, urgent);
  if (count === 1) return;
  const isFew = count <= MAX_READINGS;
  // Linux keeps one urgent byte at a time, so of many that come together it takes out only the last.
  const removals = isFew ? findSubsets(urgent) : urgent.length > 0 ? [urgent, urgent.slice(-1), []] : [[]];
  for (const stream of isFew ? paintAll(likeliest, disputes) : paintLikely(run, start, end))
    for (const places of removals) yield without(stream, places);
}
