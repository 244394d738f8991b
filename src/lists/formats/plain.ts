import { parsePrefix } from "../../packet/address.ts";
import { isLocalName, normaliseDomain } from "../../policy/domain.ts";
import { Scope } from "../../policy/rule.ts";
import { type Sink, Skip } from "../format.ts";
import { globToRegex } from "./glob.ts";

const URL_LINE = /^(?:https?|ftp|wss?):\/\/(?:[^/@]*@)?(\[[\da-f:.]+\]|[^/?#:*^|$]+)(?::\d+)?([/?#].*)?$/i;

/** False if the text is no address or prefix. */
function readAddress(text: string, sink: Sink): boolean {
  const prefix = parsePrefix(text.replace(/^\[(.*)\]$/, "$1"));
  if (prefix) sink.address(prefix);
  return prefix !== undefined;
}

/** A name, a wildcard, an address or a pasted URL, with no comment after it. False for a line of another shape. */
export function readPlainLine(line: string, sink: Sink, scope: Scope): boolean {
  const url = URL_LINE.exec(line);
  if (url?.[2] && url[2] !== "/") {
    sink.skip(Skip.path);
    return true;
  }
  const text = url ? url[1] : line.replace(/^(.*\.[^.]*[^.\d])\/$/, "$1");
  if (readAddress(text, sink)) return true;

  const bare = text.replace(/^\*?\./, "");
  const name = normaliseDomain(bare);
  const glob =
    !name &&
    /^(?=.*[^.*]\.|.*\.[^.*])[^\s/|^$]+$/.test(text) &&
    text.includes("*") &&
    globToRegex(text.replace(/\.$/, ""));
  if (glob) sink.pattern(`${scope === Scope.exact ? "^" : "(^|\\.)"}${glob}$`, text);
  else if (!name) return false;
  else if (isLocalName(name)) sink.skip(Skip.local);
  else if (bare !== text) sink.domain(name, Scope.subtree);
  else if (name.includes(".")) sink.domain(name, scope);
  else sink.skip(Skip.word);
  return true;
}
