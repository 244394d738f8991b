import { defineCommand } from "citty";
import { disableList, enableList } from "../lists/links.ts";
import { COMMON_FLAGS, pathsOf } from "./options.ts";
import { printNote, printResult } from "./output.ts";
import { tellDaemon } from "./tell.ts";

export const enable = defineCommand({
  meta: { name: "enable", description: "Link a list from acl/ into blocked/" },
  args: { list: { type: "positional", valueHint: "...", description: "Lists in acl/, or paths" }, ...COMMON_FLAGS },
  async run({ args }) {
    const paths = pathsOf(args);
    for (const name of args._) {
      const { source, rules, warnings } = await enableList(paths, name);
      printResult(
        args.json,
        { list: source.name, enabled: true, rules },
        `enabled ${source.name}, with ${rules} rule${rules === 1 ? "" : "s"}`,
      );
      for (const warning of warnings) printNote("warning", `${source.path}: ${warning}`);
    }
    await tellDaemon(paths, "reload");
  },
});

export const disable = defineCommand({
  meta: { name: "disable", description: "Remove a list's link from blocked/" },
  args: { list: { type: "positional", valueHint: "...", description: "Enabled lists" }, ...COMMON_FLAGS },
  async run({ args }) {
    const paths = pathsOf(args);
    for (const name of args._) {
      const list = disableList(paths, name);
      printResult(args.json, { list, enabled: false }, `disabled ${list}`);
    }
    await tellDaemon(paths, "reload");
  },
});
