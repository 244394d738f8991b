import type { ArgsDef, CommandDef } from "citty";

/** What `defineCommand` makes, whatever its flags. */
export interface Command {
  meta: { description: string; hidden?: boolean };
  args: ArgsDef;
}

/** Loaded on demand, so that the daemon holds no code but its own. Each `run` may return an exit status. */
const LOADERS: Record<string, () => Promise<unknown>> = {
  run: async () => (await import("./run.ts")).run,
  check: async () => (await import("./check.ts")).check,
  scan: async () => (await import("./scan.ts")).scan,
  lists: async () => (await import("./lists.ts")).lists,
  enable: async () => (await import("./enable.ts")).enable,
  disable: async () => (await import("./enable.ts")).disable,
  update: async () => (await import("./update.ts")).update,
  reload: async () => (await import("./reload.ts")).reload,
  status: async () => (await import("./status.ts")).status,
  log: async () => (await import("./log.ts")).log,
  devices: async () => (await import("./devices.ts")).devices,
  block: async () => (await import("./names.ts")).block,
  allow: async () => (await import("./names.ts")).allow,
  forget: async () => (await import("./names.ts")).forget,
  pause: async () => (await import("./pause.ts")).pause,
  resume: async () => (await import("./pause.ts")).resume,
  ban: async () => (await import("./ban.ts")).ban,
  unban: async () => (await import("./bans.ts")).unban,
  bans: async () => (await import("./bans.ts")).bans,
  password: async () => (await import("./password.ts")).password,
  doctor: async () => (await import("./doctor.ts")).doctor,
  unhook: async () => (await import("./unhook.ts")).unhook,
  install: async () => (await import("./install.ts")).install,
  uninstall: async () => (await import("./install.ts")).uninstall,
  completion: async () => (await import("./completion.ts")).completion,
  "offload-guard": async () => (await import("./install.ts")).offloadGuard,
  ctl: async () => (await import("./ctl.ts")).ctl,
};

export const COMMAND_NAMES = Object.keys(LOADERS);

export async function loadCommand(name: string): Promise<Command & CommandDef> {
  return (await LOADERS[name]()) as Command & CommandDef;
}

/** Those that the help and the completions offer. */
export async function loadVisibleCommands(): Promise<[string, Command & CommandDef][]> {
  const all = await Promise.all(
    COMMAND_NAMES.map(async (name): Promise<[string, Command & CommandDef]> => [name, await loadCommand(name)]),
  );
  return all.filter(([, { meta }]) => !meta.hidden);
}
