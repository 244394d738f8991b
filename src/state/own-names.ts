import { join } from "node:path";
import * as v from "valibot";
import { UserError } from "../errors.ts";
import { parseAddress } from "../packet/address.ts";
import { normaliseDomain, parseTypedName } from "../policy/domain.ts";
import { Store } from "./store.ts";

const MAX_NAMES = 100_000;

const Name = v.pipe(
  v.string(),
  v.check((name) => normaliseDomain(name) === name, "it holds something that is not a name"),
);
const Schema = v.object({
  names: v.optional(v.array(v.object({ name: Name, action: v.picklist(["block", "allow"]) })), () => []),
});

export type OwnNames = v.InferOutput<typeof Schema>;
export type OwnAction = "block" | "allow" | "forget";

/** What the owner has said with `block` and `allow`. Each entry covers the name and all below it. */
export function namesStore(stateDir: string): Store<OwnNames> {
  return new Store(join(stateDir, "names.json"), Schema);
}

function parseOwnName(text: string): string {
  const typed = parseTypedName(text.replace(/^\*?\./, ""));
  if (typed && parseAddress(typed)) throw new UserError(`${typed} is an address, not a name. Use "ban" for addresses.`);
  const name = typed && normaliseDomain(typed);
  if (!name) throw new UserError(`"${text}" is not a domain name.`);
  if (!name.includes(".") && !/^\*?\./.test(text)) {
    throw new UserError(
      `"${text}" is a single word. Give a whole name, or write .${name} if you mean the top-level domain.`,
    );
  }
  return name;
}

/** Changes all of the names or none, and returns them as they are stored. */
export function setOwnNames(stateDir: string, texts: readonly string[], action: OwnAction): Promise<string[]> {
  const names = [...new Set(texts.map(parseOwnName))];
  return namesStore(stateDir).update((content) => {
    const missing = names.find((name) => action === "forget" && !content.names.some((entry) => entry.name === name));
    if (missing)
      throw new UserError(
        `${missing} was never blocked or allowed by hand. "check ${missing}" shows what decides on it.`,
      );
    content.names = content.names.filter(({ name }) => !names.includes(name));
    if (action !== "forget") content.names.push(...names.map((name) => ({ name, action })));
    if (content.names.length > MAX_NAMES)
      throw new UserError(`at most ${MAX_NAMES} names can be stored by hand. Put them in a list.`);
    return names;
  });
}
