import { writeFileSync } from "node:fs";
import { ALLOWED } from "../lab/servers.ts";
import { Stream } from "../lab/stream.ts";
import { ROOT } from "../support/programs.ts";
import { plotRatios } from "./plot.ts";
import { interleave, median, memoryOf, printTable, Rig, SECONDS, summarise } from "./rig.ts";

/** With whether the proxy, which routes by SNI and carries only TCP, takes part. */
const MEASURES = [
  ["bulk TCP", "Gbit/s", true, (rig) => rig.bulkTcp()],
  ["bulk QUIC", "Gbit/s", false, (rig) => rig.bulkQuic()],
  ["new HTTP connections", "a second", false, (rig) => rig.connections("http")],
  ["new TLS connections", "a second", true, (rig) => rig.connections("https")],
];

const spread = ({ median, low, high }, digits = 2) =>
  `${median.toFixed(digits)} (${low.toFixed(digits)} to ${high.toFixed(digits)})`;
const pairwise = (values, baseline, combine) =>
  summarise(values.map((value, round) => combine(value, baseline[round])));
const ratios = (values, baseline) => pairwise(values, baseline, (a, b) => a / b);

async function compareRates(rigs, rounds) {
  const [rows, plotted] = [[], []];
  for (const [title, unit, withProxy, measure] of MEASURES) {
    const [none, floor, ours, proxy] = await interleave(rigs.slice(0, withProxy ? 4 : 3), rounds, measure);
    const byKind = {
      blockdomains: ratios(ours, none),
      floor: ratios(floor, none),
      ...(proxy && { proxy: ratios(proxy, none) }),
    };
    const baseline = `${median(none).toFixed(unit === "Gbit/s" ? 1 : 0)} ${unit}`;
    rows.push([
      title,
      baseline,
      spread(byKind.blockdomains),
      spread(byKind.floor),
      proxy ? spread(byKind.proxy) : "",
      spread(ratios(ours, floor)),
    ]);
    plotted.push([title, byKind]);
  }
  printTable(["", "no filter", "blockdomains", "floor", "proxy", "blockdomains against the floor"], rows);
  return plotted;
}

async function compareLatency(rigs, rounds) {
  const rate = median((await interleave([rigs[2]], 3, (rig) => rig.load(30_000)))[0].map((result) => result.rate)) / 2;
  const [none, ...others] = await interleave(rigs.slice(0, 3), rounds, (rig) => rig.load(rate * SECONDS, rate));
  const rows = ["median", "p99"].map((key) => {
    const pick = (results) => results.map((result) => result[key] / 1000);
    const [floor, ours] = others.map((results) => spread(pairwise(pick(results), pick(none), (a, b) => a - b)));
    return [key === "p99" ? "99th percentile" : key, median(pick(none)).toFixed(2), ours, floor];
  });
  printTable(
    [`ms at ${Math.round(rate)} connections a second`, "no filter", "added by blockdomains", "added by the floor"],
    rows,
  );
}

async function countQueued(rig) {
  const { lab } = rig;
  const download = (scheme) =>
    lab.router.countQueued(() => rig.client("curl", "-sk", "-o", "/dev/null", `${scheme}://${ALLOWED}/files/big`));
  return [await download("https"), await download("http"), await lab.router.countQueued(() => rig.bulkQuic())];
}

async function describeCosts(rig, queued) {
  const { lab, filter } = rig;
  await rig.connections("http");
  const memory = memoryOf(filter.pid);
  const stream = await Stream.open(lab, lab.client, "tls", "video.example");
  const began = performance.now();
  await Promise.all([filter.cli("block", "video.example"), stream.untilCut()]);
  const cut = performance.now() - began;
  printTable(
    ["", "measured"],
    [
      ["packets queued for a 200 MB download: TLS, plain HTTP, QUIC", queued.join(", ")],
      [
        "the daemon's CPU time for an HTTP connection, the kernel's work on its behalf included",
        `${rig.cpuPerConnection.toFixed(0)} µs`,
      ],
      ["resident memory after all of these runs", `${memory.toFixed(1)} MB`],
      ["from typing `block` to the reset of an open connection", `${cut.toFixed(0)} ms`],
    ],
  );
}

export async function measureSpeed({ rounds, list, plot }) {
  await using stack = new AsyncDisposableStack();
  const rigs = [];
  for (const kind of ["none", "floor", "blockdomains", "proxy"]) rigs.push(stack.use(await Rig.create(kind, { list })));
  const queued = await countQueued(rigs[2]); // First, while no earlier connection can send a stray packet.
  const plotted = await compareRates(rigs, rounds);
  await compareLatency(rigs, rounds);
  await describeCosts(rigs[2], queued);
  const { overflows, errors, eventsLost } = await rigs[2].filter.status();
  if (overflows + errors + eventsLost > 0)
    throw new Error(`the filter did not keep up: ${JSON.stringify({ overflows, errors, eventsLost })}`);
  if (plot) writeFileSync(`${ROOT}/docs/performance.svg`, plotRatios(plotted));
}
