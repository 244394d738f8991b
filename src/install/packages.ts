import type { Need, PackageManager } from "./distribution.ts";

export function namePackages({ packages }: PackageManager, needs: readonly Need[]): string {
  return needs.flatMap((need) => packages[need] ?? []).join(" ");
}

/** The package manager's own output goes to stderr. Probe again afterwards, since its exit status says little. */
export async function installPackages(
  { update, install, unattended = [] }: PackageManager,
  names: string,
): Promise<void> {
  const run = (command: string): Promise<number> => Bun.spawn(command.split(" "), { stdio: ["ignore", 2, 2] }).exited;
  if (update) await run(update); // It fails with one feed out of reach, and the others may still serve.
  await run([install, ...unattended, names].join(" "));
}
