import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import * as v from "valibot";
import { decodeText } from "../encoding.ts";
import { describeError, errorCode, suggest, UserError } from "../errors.ts";
import { MAX_GROUPS } from "../policy/policy.ts";
import { type Config, ConfigSchema } from "./schema.ts";

export const DEFAULT_CONFIG = "/etc/blockdomains/config.toml";
const DEFAULT_RUN_DIR = "/run/blockdomains";
const MAX_CONFIG_BYTES = 1024 * 1024;

/** All absolute. */
export interface Paths {
  config: string;
  stateDir: string;
  runDir: string;
}

export function isOpenWrt(root = "/"): boolean {
  return existsSync(join(root, "etc/openwrt_release"));
}

/** On OpenWrt /var is RAM, so what must outlast a reboot lives under /etc. */
export function resolvePaths(given: Partial<Paths> = {}): Paths {
  const openWrt = isOpenWrt();
  return {
    config: resolve(given.config ?? DEFAULT_CONFIG),
    stateDir: resolve(given.stateDir ?? (openWrt ? "/etc/blockdomains/state" : "/var/lib/blockdomains")),
    runDir: resolve(given.runDir ?? (openWrt ? "/var/run/blockdomains" : DEFAULT_RUN_DIR)),
  };
}

export function besideConfig(paths: Paths, path: string): string {
  return resolve(dirname(paths.config), path);
}

function checkReferences(config: Config): string[] {
  const problems: string[] = [];
  const check = (key: string, name: string, kind: "groups" | "schedules"): void => {
    const known = Object.keys(config[kind]);
    if (!known.includes(name))
      problems.push(`${key} names "${name}", but there is no [${kind}.${name}]. ${suggest(name, known)}`);
  };
  for (const [name, list] of Object.entries(config.lists)) {
    for (const group of list.groups ?? []) check(`lists.${name}.groups`, group, "groups");
    if (list.schedule !== undefined) check(`lists.${name}.schedule`, list.schedule, "schedules");
  }
  if (Object.keys(config.groups).length > MAX_GROUPS)
    problems.push(`groups has more than ${MAX_GROUPS} entries. Merge some.`);
  return problems;
}

function findSyntaxError(lines: string[]): string | undefined {
  try {
    Bun.TOML.parse(lines.join("\n"));
    return undefined;
  } catch (error) {
    return describeError(error).replace("TOML Parse error: ", "");
  }
}

/** Bun does not say where a slip is, so we look for the fewest lines that fail in the same way. */
function parseToml(text: string, file: string): unknown {
  // No-break spaces come with text that is copied from a web page. Inside quotes they stay.
  const lines = text
    .split(/\r\n?|\n/)
    .map((line) => line.replace(/("(?:\\.|[^"\\])*"|'[^']*')|\u00a0/g, (_, quoted) => quoted ?? " "));
  const problem = findSyntaxError(lines);
  if (problem === undefined) return Bun.TOML.parse(lines.join("\n"));
  let [good, bad] = [0, lines.length];
  while (bad - good > 1) {
    const middle = (good + bad) >> 1;
    if (findSyntaxError([...lines.slice(0, middle), ""]) === problem) bad = middle;
    else good = middle;
  }
  throw new UserError(`${file}:${bad}: not valid TOML: ${problem}`);
}

/** `file` is for the messages. */
export function parseConfig(text: string, file: string): Config {
  const document = parseToml(text, file);
  const result = v.safeParse(ConfigSchema, document, { abortPipeEarly: true });
  const problems = result.success
    ? checkReferences(result.output)
    : result.issues.map((issue) => `${v.getDotPath(issue)} ${issue.message}`);
  if (result.success && problems.length === 0) return result.output;
  throw new UserError(problems.map((problem) => `${file}: ${problem}`).join("\n"));
}

/** The file is optional at its usual place, and wherever acl/ or blocked/ shows that the directory was meant. */
export function readConfigText(paths: Paths): string {
  const file = paths.config;
  try {
    if (statSync(file).size > MAX_CONFIG_BYTES) throw new Error(`it is larger than ${MAX_CONFIG_BYTES} bytes`);
    return decodeText(readFileSync(file));
  } catch (error) {
    const optional =
      file === DEFAULT_CONFIG || ["acl", "blocked"].some((name) => existsSync(besideConfig(paths, name)));
    if (errorCode(error) !== "ENOENT" || !optional)
      throw new UserError(`cannot read the config ${file}: ${describeError(error)}`);
    return "";
  }
}

export function loadConfig(paths: Paths): Config {
  return parseConfig(readConfigText(paths), paths.config);
}
