import { defineCommand } from "citty";
import { type OwnAction, setOwnNames } from "../../state/own-names.ts";
import { notifyDaemon } from "../notify-daemon.ts";
import { COMMON_FLAGS, pathsOf } from "../options.ts";
import { printResult } from "../output.ts";

function defineNameCommand(action: OwnAction, description: string, describe: (name: string) => string) {
  return defineCommand({
    meta: { name: action, description },
    args: { name: { type: "positional", valueHint: "...", description: "Names or URLs" }, ...COMMON_FLAGS },
    async run({ args }) {
      const paths = pathsOf(args);
      for (const name of await setOwnNames(paths.stateDir, args._, action))
        printResult(args.json, { name, action }, describe(name));
      await notifyDaemon(paths, "rereadState");
    },
  });
}

export const block = defineNameCommand(
  "block",
  "Block a name and all below it, whatever the lists say",
  (name) => `blocked ${name} and all below it`,
);
export const allow = defineNameCommand(
  "allow",
  "Allow a name and all below it, whatever the lists say",
  (name) => `allowed ${name} and all below it`,
);
export const forget = defineNameCommand(
  "forget",
  "Undo a block or an allow",
  (name) => `forgot ${name}; the lists decide again`,
);
