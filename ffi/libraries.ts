import { dlopen } from "bun:ffi";
import { closeSync, readdirSync, readlinkSync, writeFileSync } from "node:fs";
import { cString, ENOENT, libc } from "./libc.ts";
import { checked, SystemError } from "./system-error.ts";

const MFD_CLOEXEC = 1;
const RTLD_NOW = 2;
const RTLD_GLOBAL = 0x100;

/** In the order in which they depend on each other. */
const LIBRARIES = [
  { file: "libmnl.so.0", debian: "libmnl0", openwrt: "libmnl" },
  { file: "libnfnetlink.so.0", debian: "libnfnetlink0", openwrt: "libnfnetlink" },
  { file: "libnetfilter_queue.so.1", debian: "libnetfilter-queue1", openwrt: "libnetfilter-queue" },
  { file: "libnetfilter_log.so.1", debian: "libnetfilter-log1", openwrt: "libnetfilter-log" },
] as const;

export type LibraryFile = (typeof LIBRARIES)[number]["file"];

/** What a callback returns. After 0, the library would stop waiting for the answer to a setting. */
export const NFNL_CB_CONTINUE = 1;

/** Its symbols serve the libraries that are loaded after it. */
export function loadFromMemory(file: string, bytes: Uint8Array): void {
  const { symbols } = dlopen("libdl.so.2", {
    dlopen: { args: ["ptr", "i32"], returns: "ptr" },
    dlerror: { args: [], returns: "cstring" },
  });
  // The descriptor stays open: the loader tells libraries apart by path, and a closed number is reused.
  const fd = checked(libc.memfd_create(cString(file), MFD_CLOEXEC), `hold ${file} in memory`);
  writeFileSync(fd, bytes);
  if (symbols.dlopen(cString(`/proc/self/fd/${fd}`), RTLD_NOW | RTLD_GLOBAL) !== null) return;
  const problem = `cannot load ${file} from memory (${symbols.dlerror()})`;
  closeSync(fd);
  throw new SystemError(problem, ENOENT);
}

/**
 * Loads the libraries from memory, for every thread of a program that carries its own copies. `image` returns
 * undefined for one that is to come from the system.
 */
export function preloadLibraries(image: (file: LibraryFile) => Uint8Array | undefined): void {
  for (const { file } of LIBRARIES) {
    const bytes = image(file);
    if (bytes) loadFromMemory(file, bytes);
  }
}

/** Unlike glibc, musl does not know such a library by its SONAME. */
function findPreloaded(file: string): string | undefined {
  const holdsIt = (path: string): boolean => {
    try {
      return readlinkSync(path) === `/memfd:${file} (deleted)`;
    } catch {
      return false; // Closed since the listing.
    }
  };
  return readdirSync("/proc/self/fd")
    .map((fd) => `/proc/self/fd/${fd}`)
    .find(holdsIt);
}

/** Defers `open` to the first use, so that a program which never binds a queue needs no library. */
function lazyLibrary<Symbols>(file: LibraryFile, open: (file: string) => { symbols: Symbols }): () => Symbols {
  let library: { symbols: Symbols } | undefined;
  return () => {
    try {
      library ??= open(findPreloaded(file) ?? file);
    } catch (error) {
      const names = LIBRARIES.find((entry) => entry.file === file);
      const remedy = `Install the package ${names?.debian} (Debian, Ubuntu) or ${names?.openwrt} (OpenWrt).`;
      throw new SystemError(`cannot load ${file} (${(error as Error).message})`, ENOENT, remedy);
    }
    return library.symbols;
  };
}

export const nfnetlink = lazyLibrary("libnfnetlink.so.0", (file) =>
  dlopen(file, { nfnl_set_rcv_buffer_size: { args: ["ptr", "u32"], returns: "void" } }),
);

export const netfilterQueue = lazyLibrary("libnetfilter_queue.so.1", (file) =>
  dlopen(file, {
    nfq_open: { args: [], returns: "ptr" },
    nfq_close: { args: ["ptr"], returns: "i32" },
    nfq_fd: { args: ["ptr"], returns: "i32" },
    nfq_nfnlh: { args: ["ptr"], returns: "ptr" },
    nfq_create_queue: { args: ["ptr", "u16", "ptr", "ptr"], returns: "ptr" },
    nfq_destroy_queue: { args: ["ptr"], returns: "i32" },
    nfq_set_mode: { args: ["ptr", "u8", "u32"], returns: "i32" },
    nfq_set_queue_maxlen: { args: ["ptr", "u32"], returns: "i32" },
    nfq_set_queue_flags: { args: ["ptr", "u32", "u32"], returns: "i32" },
    nfq_handle_packet: { args: ["ptr", "ptr", "i32"], returns: "i32" },
    nfq_get_msg_packet_hdr: { args: ["ptr"], returns: "ptr" },
    nfq_get_payload: { args: ["ptr", "ptr"], returns: "i32" },
    nfq_get_nfmark: { args: ["ptr"], returns: "u32" },
    nfq_get_timestamp: { args: ["ptr", "ptr"], returns: "i32" },
    nfq_get_uid: { args: ["ptr", "ptr"], returns: "i32" },
    nfq_get_indev: { args: ["ptr"], returns: "u32" },
    nfq_get_outdev: { args: ["ptr"], returns: "u32" },
    nfq_get_physindev: { args: ["ptr"], returns: "u32" },
    nfq_get_physoutdev: { args: ["ptr"], returns: "u32" },
    nfq_get_packet_hw: { args: ["ptr"], returns: "ptr" },
    nfq_nlmsg_verdict_put: { args: ["ptr", "i32", "i32"], returns: "void" },
    nfq_nlmsg_verdict_put_mark: { args: ["ptr", "u32"], returns: "void" },
    nfq_nlmsg_verdict_put_pkt: { args: ["ptr", "ptr", "u32"], returns: "void" },
  }),
);

export const netfilterLog = lazyLibrary("libnetfilter_log.so.1", (file) =>
  dlopen(file, {
    nflog_open: { args: [], returns: "ptr" },
    nflog_close: { args: ["ptr"], returns: "i32" },
    nflog_fd: { args: ["ptr"], returns: "i32" },
    nflog_nfnlh: { args: ["ptr"], returns: "ptr" },
    nflog_bind_group: { args: ["ptr", "u16"], returns: "ptr" },
    nflog_unbind_group: { args: ["ptr"], returns: "i32" },
    nflog_set_mode: { args: ["ptr", "u8", "u32"], returns: "i32" },
    nflog_set_timeout: { args: ["ptr", "u32"], returns: "i32" },
    nflog_set_qthresh: { args: ["ptr", "u32"], returns: "i32" },
    nflog_set_nlbufsiz: { args: ["ptr", "u32"], returns: "i32" },
    nflog_set_flags: { args: ["ptr", "u16"], returns: "i32" },
    nflog_callback_register: { args: ["ptr", "ptr", "ptr"], returns: "i32" },
    nflog_handle_packet: { args: ["ptr", "ptr", "i32"], returns: "i32" },
    nflog_get_msg_packet_hdr: { args: ["ptr"], returns: "ptr" },
    nflog_get_payload: { args: ["ptr", "ptr"], returns: "i32" },
    nflog_get_nfmark: { args: ["ptr"], returns: "u32" },
    nflog_get_packet_hw: { args: ["ptr"], returns: "ptr" },
    nflog_get_indev: { args: ["ptr"], returns: "u32" },
    nflog_get_outdev: { args: ["ptr"], returns: "u32" },
    nflog_get_uid: { args: ["ptr", "ptr"], returns: "i32" },
    nflog_get_seq: { args: ["ptr", "ptr"], returns: "i32" },
  }),
);
