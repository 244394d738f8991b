import { dlopen } from "bun:ffi";
import { writeFileSync } from "node:fs";
import { checked, SystemError } from "./errors.ts";
import { cString, ENOENT, libc } from "./libc.ts";

const MFD_CLOEXEC = 1;

/** In the order in which they depend on each other. `probe` is any symbol that the library exports. */
const LIBRARIES = [
  { file: "libmnl.so.0", probe: "mnl_attr_put", debian: "libmnl0", openwrt: "libmnl" },
  { file: "libnfnetlink.so.0", probe: "nfnl_open", debian: "libnfnetlink0", openwrt: "libnfnetlink" },
  { file: "libnetfilter_queue.so.1", probe: "nfq_open", debian: "libnetfilter-queue1", openwrt: "libnetfilter-queue" },
  { file: "libnetfilter_log.so.1", probe: "nflog_open", debian: "libnetfilter-log1", openwrt: "libnetfilter-log" },
] as const;

export type LibraryFile = (typeof LIBRARIES)[number]["file"];

/** What a callback returns. After 0, the library would stop waiting for the answer to a setting. */
export const NFNL_CB_CONTINUE = 1;

const held: unknown[] = [];

/**
 * Loads the libraries from memory, for a program that carries its own copies. glibc then finds them by
 * SONAME on every thread. `image` returns undefined for one that is to come from the system.
 */
export function preloadLibraries(image: (file: LibraryFile) => Uint8Array | undefined): void {
  for (const { file, probe } of LIBRARIES) {
    const bytes = image(file);
    if (!bytes) continue;
    // The descriptor stays open: the loader tells libraries apart by path, and a closed number is reused.
    const fd = checked(libc.memfd_create(cString(file), MFD_CLOEXEC), `hold ${file} in memory`);
    writeFileSync(fd, bytes);
    held.push(dlopen(`/proc/self/fd/${fd}`, { [probe]: { args: [], returns: "void" } }));
  }
}

/** Defers `open` to the first use, so that a program which never binds a queue needs no library. */
function lazyLibrary<Symbols>(file: LibraryFile, open: (file: string) => { symbols: Symbols }): () => Symbols {
  let library: { symbols: Symbols } | undefined;
  return () => {
    try {
      library ??= open(file);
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
    nflog_get_seq: { args: ["ptr", "ptr"], returns: "i32" },
  }),
);
