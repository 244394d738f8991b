// scripts/fuzz runs this. A hang is caught by that script's time limit.
import { heapStats } from "bun:jsc";
import { Fuzzer, TARGETS } from "./fuzzer.ts";

const ROUNDS = 5000;
/** The flow tables and unfinished messages of the four pipelines may fill up; after that the heap must stay put. */
const MAX_HEAP = 128 * 1024 * 1024;

const [seconds, seed] = process.argv.slice(2).map(Number);
const fuzzer = new Fuzzer(seed);
console.log(`seed ${seed}`);
let inputs = 0;
let largest = 0;
for (const end = performance.now() + 1000 * seconds; performance.now() < end; ) {
  for (const [target, share] of Object.entries(TARGETS)) {
    for (let round = 0; round < ROUNDS * share; round++, inputs++) await fuzzer[target]();
  }
  Bun.gc(true);
  largest = Math.max(largest, heapStats().heapSize);
  if (largest > MAX_HEAP) throw new Error(`the heap has grown to ${largest} bytes after ${inputs} inputs`);
}
console.log(`${inputs} inputs, no fault; the heap peaked at ${(largest / 1e6).toFixed(1)} MB`);
