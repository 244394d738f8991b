import { defineCommand } from "citty";
import { loadCarriedLibraries } from "../../assets.ts";
import { examine } from "../../doctor/examine.ts";
import { COMMON_FLAGS, pathsOf, readInteger } from "../options.ts";
import { print, printJson } from "../output.ts";

export const doctor = defineCommand({
  meta: { name: "doctor", description: "Find out why nothing is blocked; exits 1 if it finds a problem" },
  args: {
    queue: { type: "string", valueHint: "N", description: "The queue, if it is not the config's" },
    ...COMMON_FLAGS,
  },
  async run({ args }) {
    loadCarriedLibraries();
    const findings = await examine(pathsOf(args), readInteger("--queue", args.queue, 0, 65535));
    for (const finding of findings) {
      if (args.json) printJson(finding);
      else {
        print(`${finding.result.padEnd(8)} ${finding.check.padEnd(10)}  ${finding.detail}`);
        if (finding.remedy) print(`${"".padEnd(21)}${finding.remedy}`);
      }
    }
    return Number(findings.some(({ result }) => result === "problem"));
  },
});
