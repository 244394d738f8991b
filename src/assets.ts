import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { loadFromMemory, preloadLibraries } from "../ffi/libraries.ts";

/** The build embeds files at their paths in the checkout, so this is the top of both. */
const ROOT = join(import.meta.dir, "..");

const MUSL_SHIM = "fortify-shim.so";

export function readAsset(path: string): Buffer {
  return readFileSync(join(ROOT, path));
}

/** The executables carry the netfilter libraries. Where those do not load, the system's are used. */
export function loadCarriedLibraries(): void {
  if (!Bun.isStandaloneExecutable) return;
  const directories = ["", "-musl"].map((libc) => `.cache/libraries/${process.arch}${libc}`);
  const find = (file: string): Buffer | undefined => {
    const directory = directories.find((candidate) => existsSync(join(ROOT, candidate, file)));
    return directory === undefined ? undefined : readAsset(join(directory, file));
  };
  try {
    const shim = find(MUSL_SHIM);
    if (shim) loadFromMemory(MUSL_SHIM, shim);
    preloadLibraries(find);
  } catch {
    // An older glibc, or no memfd_create. If the system has none either, binding the queue says so.
  }
}
