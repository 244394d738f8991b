// patch-runtime.ts TARGET EXECUTABLE: lets the executable start on a machine with less than 256 MiB of memory.
//
// Bun's ahead-of-time runtime maps 256 MiB for a table of which it touches a few pages, without MAP_NORESERVE. By
// default Linux refuses one such mapping that is larger than RAM and swap together, and the runtime aborts before any
// code of ours runs. No option changes that. JavaScriptCore's allocator has a last argument that adds MAP_NORESERVE,
// so we turn it from 0 to 1 in the machine code. In the musl builds two other callers share the call, which is harmless.
import { readFileSync, writeFileSync } from "node:fs";

/** The code that leads up to the argument, and the instructions that pass it, before and after. */
const PATCHES: Record<string, [lead: string, old: string, patched: string]> = {
  // push 0 -> push 1
  x64: ["49c1ee04 4983e6fc 4c89f7 befdffffff 31d2 b901000000 4531c0", "6a00", "6a01"],
  // xor eax, eax ... push rax; push rax -> ... push 1; push 0
  "x64-musl": ["55 4889e5", "31c0 31d2 b901000000 4531c0 50 50 e8", "31d2 b901000000 4531c0 6a01 6a00 e8"],
  // mov w7, wzr -> mov w7, #1
  arm64: ["16fd44d3 41008012 e2031faa 23008052 e4031f2a e5031f2a c0e67e92 e6031f2a", "e7031f2a", "27008052"],
  "arm64-musl": ["fd7bbfa9 fd030091 e2031faa 23008052 e4031f2a e5031f2a e6031f2a", "e7031f2a", "27008052"],
};

const [target, path] = process.argv.slice(2);
const [lead, old, patched] = PATCHES[target].map((hex) => Buffer.from(hex.replaceAll(" ", ""), "hex"));
const executable = readFileSync(path);
const code = Buffer.concat([lead, old]);
const at = executable.indexOf(code);
if (at < 0 || at !== executable.lastIndexOf(code)) {
  console.error(
    `error: the ${target} runtime does not have the expected code exactly once, so Bun has changed. Run it under ` +
      `"strace -k -e trace=mmap": if the large mapping has MAP_NORESERVE now, delete ${import.meta.file}; or else mend it.`,
  );
  process.exit(2);
}
patched.copy(executable, at + lead.length);
writeFileSync(path, executable);
