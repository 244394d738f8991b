import { lstatSync, statSync } from "node:fs";
import { describeError, errorCode, UserError } from "../errors.ts";
import type { FingerprintKey } from "../policy/fingerprint.ts";
import { type CompiledList, compileList } from "./compile.ts";
import type { ListSource } from "./sources.ts";
import { readListText } from "./text.ts";

export interface LoadedList extends CompiledList {
  source: ListSource;
  /** When the file was last changed; undefined for a subscription that has no usable copy. */
  modified: number | undefined;
  /** Equal for two loads that must give the same result. */
  identity: string | undefined;
}

async function loadFile(source: ListSource, key: FingerprintKey, earlier: readonly LoadedList[]): Promise<LoadedList> {
  const { path, name, role, format, subdomains } = source;
  const stats = statSync(path);
  const identity = JSON.stringify([
    path,
    name,
    role,
    format,
    subdomains,
    stats.ino,
    stats.size,
    stats.mtimeMs,
    stats.ctimeMs,
  ]);
  const same = earlier.find((list) => list.identity === identity);
  return {
    ...(same ?? (await compileList(readListText(path), key, source))),
    source,
    modified: stats.mtimeMs,
    identity,
  };
}

/**
 * Takes a list from `earlier` if its file has not changed. A subscription without a usable copy loads as empty,
 * with a warning, because only a running filter can fetch one.
 */
export async function loadList(
  source: ListSource,
  key: FingerprintKey,
  earlier: readonly LoadedList[] = [],
): Promise<LoadedList> {
  try {
    return await loadFile(source, key, earlier);
  } catch (error) {
    if (!(error instanceof UserError) && errorCode(error) === undefined) throw error;
    const missing = errorCode(error) === "ENOENT";
    if (!source.subscription) {
      const dangling = missing && lstatSync(source.path, { throwIfNoEntry: false }) !== undefined;
      throw new UserError(
        `cannot read the list ${source.path}: ${dangling ? "it links to a file that does not exist" : describeError(error)}`,
      );
    }
    const problem = missing
      ? "it has not been downloaded yet"
      : `its stored copy is unusable (${describeError(error)})`;
    const warnings = [`${problem}, so it blocks nothing. "blockdomains update" fetches it.`];
    return { ...(await compileList([], key, source)), warnings, source, modified: undefined, identity: undefined };
  }
}
