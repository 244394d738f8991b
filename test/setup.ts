import { setDefaultTimeout } from "bun:test";
import * as fc from "fast-check";
import { SLOWNESS } from "./support/programs.ts";

setDefaultTimeout(60_000 * SLOWNESS);
fc.configureGlobal({ seed: 20_260_101, numRuns: 200 });
