import { type Pointer, toArrayBuffer } from "bun:ffi";
import { libc } from "./libc.ts";
import { checked } from "./system-error.ts";

const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const MAP_ANONYMOUS = 0x20;

/** Memory that lasts as long as the process. Any of its threads may `view` it. */
export interface Mapping {
  address: number;
  size: number;
}

/** What is written reaches the file even if the process is killed. Without a file it is plain, zeroed memory. */
export function mapFile(fd: number | undefined, size: number): Mapping {
  const flags = fd === undefined ? MAP_SHARED | MAP_ANONYMOUS : MAP_SHARED;
  return { address: checked(Number(libc.mmap(null, size, PROT_READ_WRITE, flags, fd ?? -1, 0)), "map memory"), size };
}

export function view({ address, size }: Mapping): ArrayBuffer {
  return toArrayBuffer(address as Pointer, 0, size);
}
