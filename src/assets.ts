import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { preloadLibraries } from "../ffi/index.ts";

/** The build embeds files at their paths in the checkout, so this is the top of both. */
const ROOT = join(import.meta.dir, "..");

export function readAsset(path: string): Buffer {
  return readFileSync(join(ROOT, path));
}

/** The glibc executables carry the netfilter libraries. Where those do not load, the system's are used. */
export function loadCarriedLibraries(): void {
  if (!Bun.isStandaloneExecutable) return;
  try {
    preloadLibraries((file) => {
      const path = `.cache/libraries/${process.arch}/${file}`;
      return existsSync(join(ROOT, path)) ? readAsset(path) : undefined;
    });
  } catch {
    // An older glibc, or no memfd_create. If the system has none either, binding the queue says so.
  }
}
