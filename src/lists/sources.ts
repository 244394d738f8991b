import { createHash } from "node:crypto";
import { readdirSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { besideConfig, type Paths } from "../config/config.ts";
import type { Config } from "../config/schema.ts";
import { describeError, errorCode, UserError } from "../errors.ts";
import type { ListOptions } from "./compile.ts";
import type { FormatName } from "./format.ts";

/** Times are in milliseconds. */
export interface Subscription {
  url: string;
  refresh: number;
  timeout: number;
  maxSize: number;
}

export interface ListSource extends ListOptions {
  /** For a subscription, its last good copy. */
  path: string;
  subscription?: Subscription;
  groups?: string[];
  schedule?: string;
}

/** What editors and package managers leave beside a file. */
export function isLeftover(path: string): boolean {
  return /^[.#]|(~|\.(bak|orig|swp|dpkg-\w+))$/.test(basename(path));
}

export function nameOfFile(path: string): string {
  return basename(path)
    .replace(/\.gz$/, "")
    .replace(/(?<=.)\.[^.]*$/, "");
}

function formatOfFile(path: string): FormatName | undefined {
  return /\.acl(\.gz)?$/i.test(path) ? "acl" : undefined;
}

export function fileSource(path: string, format = formatOfFile(path)): ListSource {
  return { name: nameOfFile(path), role: "block", path: resolve(path), format };
}

/** The files in a directory beside the config, which need not exist. */
export function listFilesBeside(paths: Paths, name: "acl" | "blocked"): string[] {
  const directory = besideConfig(paths, name);
  try {
    const entries = readdirSync(directory, { withFileTypes: true });
    return entries
      .filter((entry) => !entry.isDirectory() && !isLeftover(entry.name))
      .map((entry) => join(directory, entry.name))
      .sort();
  } catch (error) {
    if (errorCode(error) === "ENOENT") return [];
    throw new UserError(`cannot read ${directory}: ${describeError(error)}`);
  }
}

function configSource(name: string, list: Config["lists"][string], paths: Paths): ListSource {
  const { source, action: role, subdomains, important, groups, schedule, refresh, timeout, max_size: maxSize } = list;
  const url = /^https?:\/\//i.test(source) ? new URL(source) : undefined;
  const common = {
    name,
    role,
    subdomains,
    important,
    groups,
    schedule,
    format: list.format ?? formatOfFile(url?.pathname ?? source),
  };
  if (!url) return { ...common, path: besideConfig(paths, source) };
  // With the URL in the file's name, a changed source never runs on the old one's copy.
  const digest = createHash("sha256").update(source).digest("hex").slice(0, 12);
  return {
    ...common,
    path: join(paths.stateDir, "lists", `${name}-${digest}.gz`),
    subscription: { url: source, refresh, timeout, maxSize },
  };
}

/** The files that were named or, without any, the config's lists and blocked/*. */
export function findSources(config: Config, paths: Paths, files: readonly string[], format?: FormatName): ListSource[] {
  if (files.length > 0) return files.map((file) => fileSource(file, format));
  const configured = Object.entries(config.lists).map(([name, list]) => configSource(name, list, paths));
  return [...configured, ...listFilesBeside(paths, "blocked").map((file) => fileSource(file))];
}

/** Where the list comes from, without the password or token that a URL may hold. */
export function describeSource({ subscription, path }: ListSource): string {
  if (!subscription) return path;
  const { origin, pathname } = new URL(subscription.url);
  return origin + pathname;
}
