import { existsSync, readFileSync } from "node:fs";

export type Need = "libraries" | "firewall" | "queueModule" | "conntrackModule";

/** The commands that mend each lack. */
export type Remedies = Record<Need | "start", string>;

const MODPROBE = {
  queueModule: "modprobe nfnetlink_queue; if that fails, reboot into the installed kernel",
  conntrackModule: "modprobe nf_conntrack_netlink",
};

function usual(install: string, libraries: string, start: string): Remedies {
  return { libraries: `${install} ${libraries}`, firewall: `${install} nftables iptables`, ...MODPROBE, start };
}

export function findRemedies(osRelease: string, has: (path: string) => boolean = existsSync): Remedies {
  const ids = [...osRelease.matchAll(/^ID(?:_LIKE)?=["']?([^"'\n]*)/gm)].flatMap(([, words]) => words.split(" "));
  const start = has("/run/systemd/system") ? "systemctl start blockdomains" : "blockdomainsctl start";
  if (ids.includes("openwrt")) {
    const install = has("/usr/bin/apk") ? "apk add" : "opkg update && opkg install";
    return {
      libraries: `${install} libnetfilter-queue libnetfilter-log`,
      firewall: `${install} kmod-nft-queue`,
      queueModule: `${install} kmod-nfnetlink-queue`,
      conntrackModule: `${install} kmod-nf-conntrack-netlink`,
      start: "service blockdomains start",
    };
  }
  if (ids.includes("debian")) return usual("apt-get install", "libnetfilter-queue1 libnetfilter-log1", start);
  const managers = {
    fedora: "dnf install",
    rhel: "dnf install",
    arch: "pacman -S",
    alpine: "apk add",
    suse: "zypper install",
  };
  const manager = Object.entries(managers).find(([id]) => ids.includes(id))?.[1] ?? "install";
  return usual(
    manager,
    ids.includes("suse") ? "libnetfilter_queue1 libnetfilter_log1" : "libnetfilter_queue libnetfilter_log",
    start,
  );
}

export function readOsRelease(): string {
  const path = ["/etc/os-release", "/usr/lib/os-release"].find((candidate) => existsSync(candidate));
  return path ? readFileSync(path, "utf8") : "";
}
