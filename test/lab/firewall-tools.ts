import { chmodSync } from "node:fs";

/**
 * Has a daemon with the returned environment run `script(path)` in place of each program that changes its rules.
 * `path` is the real program's. Listing the rules goes straight there.
 */
export function wrapFirewallTools(files, script) {
  for (const tool of ["nft", "iptables-restore", "ip6tables-restore"]) {
    const path = Bun.which(tool);
    const text = `#!/bin/sh\ncase "$*" in *list*) exec ${path} "$@" ;; esac\n${script(path)}\n`;
    chmodSync(files.write(`bin/${tool}`, text), 0o755);
  }
  return { PATH: `${files.file("bin")}:${process.env.PATH}` };
}
