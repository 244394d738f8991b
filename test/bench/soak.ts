import { renameSync } from "node:fs";
import { memoryOf, printTable, Rig, writeNames } from "./rig.ts";

const STAGES = 10;
const BLOCK_EVERY = 10;
/** What the second half's memory may exceed the first half's by, in megabytes. */
const FLAT = 3;

/** A million connections, a tenth of them for blocked names, while the million names are replaced again and again. */
export async function soak({ list }) {
  await using rig = await Rig.create("blockdomains", { list });
  const rows = [];
  for (let stage = 1; stage <= STAGES; stage++) {
    renameSync(await writeNames(`${list}.new`, 1e6, undefined, stage), list);
    const [{ wrong, unanswered }, reload] = await Promise.all([
      rig.load(1e6 / STAGES, 0, BLOCK_EVERY),
      Bun.sleep(500).then(() => rig.filter.cli("reload")),
    ]);
    if (reload.code !== 0) throw new Error(reload.stderr);
    rows.push([((stage * 1e6) / STAGES).toLocaleString("en"), wrong + unanswered, memoryOf(rig.filter.pid).toFixed(1)]);
  }
  printTable(["connections", "wrong or unanswered", "MB resident"], rows);
  const [early, late] = [rows.slice(0, STAGES / 2), rows.slice(STAGES / 2)].map((half) =>
    Math.max(...half.map((row) => Number(row[2]))),
  );
  if (rows.some((row) => row[1] > 0)) throw new Error("there were wrong verdicts");
  if (late > early + FLAT) throw new Error(`memory grew from ${early} to ${late} MB`);
}
