// Files that are not lists in any format of ours. Read line by line, their exceptions and settings would become blocks.

const UNPACK = "Unpack it, and use the list that is inside";
/** The offset and the bytes that mark each. */
const BINARIES: [offset: number, magic: string, what: string, remedy: string][] = [
  [257, "ustar", "a tar archive", UNPACK],
  [0, "PK\x03\x04", "a zip archive or a spreadsheet", `${UNPACK}, or save it as CSV`],
  [0, "7z\xbc\xaf", "a 7z archive", UNPACK],
  [0, "Rar!\x1a", "a RAR archive", UNPACK],
  [0, "\xfd7zXZ", "packed with xz", "Unpack it, or pack it with gzip"],
  [4, "1AY&SY", "packed with bzip2", "Unpack it, or pack it with gzip"],
  [0, "\x28\xb5\x2f\xfd", "packed with zstd", "Unpack it, or pack it with gzip"],
  [0, "SQLite format 3", "an SQLite database", "Export the names as text"],
  [0, "%PDF-", "a PDF document", "Save the names as text"],
];
/** Any tag at the start, or a page's first tag after some lines of text, such as a server's warnings. */
const MARKUP = /^\s*<([!?]|[a-z][a-z\d]*[\s>/])|[\r\n][ \t]*<(!doctype html|html[\s>])/i;
const OTHER_EDITION = "Use its publisher's hosts, domains or Adblock edition, or put the names one to a line";
/** What most lines of such a file are like. */
const TYPICAL_LINES: [line: RegExp, what: string][] = [
  [/^ip dns static add /, "a RouterOS script"],
  [/^(alert|drop|reject|pass) \w+ \S+ \S+ (->|<>) /, "a file of rules for Snort or Suricata"],
  [/^zone\s+"[^"]+"\s*(in\s*)?\{/i, "a part of BIND's named.conf"],
  [/^address \/[^/\s]+\//, "a part of SmartDNS's configuration"],
];
const YAML_LINE = /^(-(\s|$)|["']?[\w.-]+["']?:(\s|$))/;

/** Why a file that begins so cannot be read as lines at all, if it cannot. */
export function describeNonText(start: Buffer): string | undefined {
  const sample = start.subarray(0, 8192);
  const known = BINARIES.find(([offset, magic]) => sample.toString("latin1", offset, offset + magic.length) === magic);
  const controls = sample.filter((byte) => byte < 9 || (byte > 13 && byte < 26)).length;
  const isBinary = sample.includes(0) || controls > sample.length / 50;
  if (known && (isBinary || known[0] < 257)) return `it is ${known[2]}, not a list. ${known[3]}`;
  if (isBinary) return "it is a binary file, not a list";
  const text = new TextDecoder().decode(sample);
  if (!MARKUP.test(text)) return undefined;
  const isXml = !/<(!doctype html|html|head|body|title|div|script|style|meta|br|p|b|h\d|pre)[\s>/]/i.test(text);
  return isXml
    ? `it is XML, not a list. ${OTHER_EDITION}`
    : "it is an HTML page, not a list. Use the link to the raw file";
}

function nameForeignText(start: string, lines: readonly string[]): string | undefined {
  if (/^[ \t]*\{([\s\\]*[+-][a-z]{3}|\{(alias|settings|description)\}\})/m.test(start)) return "a Privoxy action file";
  if (/^(\{\s*["}]|\[\s*["{\]]|\[\s*\[\s*")/.test(lines.slice(0, 3).join(""))) return "JSON";
  if (/^\s*(#!\s*\/|@echo off)/i.test(start)) return "a script";
  if (/^\s*(var|function|const|let)\s+[\w$]+\s*[=(]/m.test(start)) return "a script, such as a PAC file";
  if (lines.some((line) => /^\/ip(v6)?[ /](dns|firewall)\b/.test(line))) return "a RouterOS script";
  for (const [typical, what] of TYPICAL_LINES)
    if (lines.filter((line) => typical.test(line)).length > lines.length / 2) return what;
  if (lines[0] === "msFilterList") return "an Internet Explorer tracking protection list";
  const yaml = lines.filter((line) => YAML_LINE.test(line));
  // A short list under a few lines such as "Title: Ads" has neither items nor nesting.
  const isNested = yaml.some((line) => /^-|:$/.test(line));
  const isOurs = lines.some((line) => /^(payload:|(server:\s*)?local-(zone|data):)/i.test(line));
  return !isOurs && yaml.length > Math.max(1, (isNested ? 0.5 : 0.9) * lines.length) ? "YAML" : undefined;
}

/** The same for text. `lines` are those at its start that are neither empty nor comments. */
export function describeForeignText(start: string, lines: readonly string[]): string | undefined {
  const what = nameForeignText(start, lines);
  return what && `it is ${what}, which blockdomains does not read, so it gives no rules. ${OTHER_EDITION}.`;
}
