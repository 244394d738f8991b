import { resolve } from "node:path";
import { defineCommand } from "citty";
import { UserError } from "../errors.ts";
import { takesLabelGuard } from "../firewall/flowtables.ts";
import { installFiles, readManifest, type Step, uninstallFiles } from "../install/installer.ts";
import { detectInit, INIT_SYSTEMS, listFiles } from "../install/layout.ts";
import { afterChange, NEXT_STEPS, stopService } from "../install/services.ts";
import { makeCompletions } from "./completion.ts";
import { COMMON_FLAGS } from "./options.ts";
import { print, printNote, printResult } from "./output.ts";

const FLAGS = {
  root: { type: "string", valueHint: "DIR", description: "Work below this directory, and run no service command" },
  "dry-run": { type: "boolean", description: "Say what would be done, and do nothing" },
  json: COMMON_FLAGS.json,
} as const;

function printSteps(steps: Step[], args: { json?: boolean; "dry-run"?: boolean }): void {
  for (const step of steps)
    printResult(args.json, step, `${step.action.padEnd(9)} ${step.path}${step.note ? `  (${step.note})` : ""}`);
  if (args["dry-run"]) printNote("note", "this was a dry run, and nothing was changed.");
}

export const install = defineCommand({
  meta: { name: "install", description: "Install this executable, its service, manual pages and a starter config" },
  args: {
    init: { type: "enum", options: [...INIT_SYSTEMS], description: "The init system, if it is not the one recognised" },
    replace: { type: "boolean", description: "Move another program's files of the same names aside, as NAME.old" },
    ...FLAGS,
  },
  async run({ args }) {
    if (!Bun.isStandaloneExecutable)
      throw new UserError(
        'install copies the single executable, and this is the source. Use a release, or "scripts/build".',
      );
    const root = resolve(args.root ?? "/");
    const init = args.init ?? detectInit(root);
    const dryRun = args["dry-run"] === true;
    printSteps(
      await installFiles(
        root,
        init,
        listFiles(root, init, await makeCompletions(), root === "/" && init === "openwrt" && (await takesLabelGuard())),
        {
          dryRun,
          replace: args.replace === true,
        },
      ),
      args,
    );
    if (dryRun) return;
    for (const problem of root === "/" ? await afterChange(init) : []) printNote("warning", problem);
    if (!args.json)
      print(
        `Installed for ${init}, to start at boot. Choose lists in /etc/blockdomains/config.toml, then run: ${NEXT_STEPS[init]}`,
      );
  },
});

export const uninstall = defineCommand({
  meta: { name: "uninstall", description: "Undo install; lists, config and state stay" },
  args: FLAGS,
  async run({ args }) {
    const root = resolve(args.root ?? "/");
    const manifest = readManifest(root);
    const live = root === "/" && !args["dry-run"];
    const problems = live ? await stopService(manifest.init) : [];
    printSteps(uninstallFiles(root, manifest, args["dry-run"] === true), args);
    for (const problem of live ? [...problems, ...(await afterChange(manifest.init))] : [])
      printNote("warning", problem);
  },
});
