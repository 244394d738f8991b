import { existsSync, readFileSync } from "node:fs";

export type Need = "libraries" | "firewall" | "queueModule" | "logModule" | "conntrackModule";

/** The commands that mend each lack. */
export type Remedies = Record<Need | "start", string>;

export interface PackageManager {
  /** Fetches the index, where the system keeps none. */
  update?: string;
  install: string;
  /** What keeps it from asking. Without it, we only print its command. */
  unattended?: string[];
  /** A need that is missing here is part of the kernel's own package. */
  packages: Partial<Record<Need, string>>;
}

const MODPROBE = {
  queueModule: "modprobe nfnetlink_queue; if that fails, reboot into the installed kernel",
  logModule: "modprobe nfnetlink_log",
  conntrackModule: "modprobe nf_conntrack_netlink",
};
const OPENWRT_PACKAGES = {
  libraries: "libnetfilter-queue libnetfilter-log",
  firewall: "kmod-nft-queue",
  queueModule: "kmod-nfnetlink-queue",
  logModule: "kmod-nfnetlink-log",
  conntrackModule: "kmod-nf-conntrack-netlink",
};

type Has = (path: string) => boolean;

function readIds(osRelease: string): string[] {
  return [...osRelease.matchAll(/^ID(?:_LIKE)?=["']?([^"'\n]*)/gm)].flatMap(([, words]) => words.split(" "));
}

export function findPackageManager(osRelease: string, has: Has = existsSync): PackageManager {
  const is = (...names: string[]): boolean => readIds(osRelease).some((id) => names.includes(id));
  const usual = (libraries = "libnetfilter_queue libnetfilter_log"): PackageManager["packages"] => ({
    libraries,
    firewall: "nftables iptables",
  });
  const apk = { update: "apk update", install: "apk add", unattended: [] };
  if (is("openwrt")) {
    const opkg = { update: "opkg update", install: "opkg install", unattended: [] };
    return { ...(has("/usr/bin/apk") ? apk : opkg), packages: OPENWRT_PACKAGES };
  }
  if (is("debian")) {
    return {
      update: "apt-get update",
      install: "apt-get install",
      unattended: ["--yes", "--no-install-recommends"],
      packages: usual("libnetfilter-queue1 libnetfilter-log1"),
    };
  }
  if (is("alpine")) return { ...apk, packages: usual() };
  if (is("suse")) return { install: "zypper install", packages: usual("libnetfilter_queue1 libnetfilter_log1") };
  return { install: is("fedora", "rhel") ? "dnf install" : is("arch") ? "pacman -S" : "install", packages: usual() };
}

export function formatInstallCommand({ update, install }: PackageManager, packages: string): string {
  return `${update ? `${update} && ` : ""}${install} ${packages}`;
}

export function findRemedies(osRelease: string, has: Has = existsSync): Remedies {
  const manager = findPackageManager(osRelease, has);
  const commands = Object.entries(manager.packages).map(([need, names]) => [
    need,
    formatInstallCommand(manager, names),
  ]);
  const start = readIds(osRelease).includes("openwrt")
    ? "service blockdomains start"
    : has("/run/systemd/system")
      ? "systemctl start blockdomains"
      : "blockdomainsctl start";
  return { ...MODPROBE, ...Object.fromEntries(commands), start };
}

export function readOsRelease(): string {
  const path = ["/etc/os-release", "/usr/lib/os-release"].find((candidate) => existsSync(candidate));
  return path ? readFileSync(path, "utf8") : "";
}
