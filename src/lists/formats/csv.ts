// A table with a column of names, as a spreadsheet saves it (RFC 4180), with commas, semicolons or tabs.
import { parseAddress } from "../../packet/address.ts";
import { normaliseDomain, parseTypedName } from "../../policy/domain.ts";
import { Scope } from "../../policy/rule.ts";
import { type Format, Skip, stripComment } from "../format.ts";
import { addPrefixes, parseAddresses, splitRange } from "./address-forms.ts";
import { readPlainLine } from "./plain.ts";

const SAMPLE_ROWS = 200;
const MAX_COLUMNS = 64;
/** A quote that is still open after this many lines was a slip. */
const MAX_LINES_IN_CELL = 50;
/** In the order of preference. */
const HEADINGS = [
  /block|black|bad|malicious|phish|typo/i,
  /domain|fqdn|host/i,
  /site|url|indicator|ioc|name/i,
  /\bip|addr/i,
];
/** Such a column holds names that are not the ones to block, or what only looks like names. */
const OTHER_HEADING = /allow|white|legit|original|target|brand|victim|refer|file/i;
const ALLOWING = /^((allow|white)(list)?(ed)?|permit(ted)?|unblock(ed)?|pass|except(ion)?|noop|file(name)?)$/i;
const SWITCH_HEADING = /^(is.?)?(block(ed)?|enabled|active)\??$/i;

/** By delimiter: the quoted part, its closing quote, the rest, and the delimiter or the line's end. */
const CELLS: Record<string, RegExp> = Object.fromEntries(
  [",", ";", "\t"].map((delimiter) => [
    delimiter,
    new RegExp(` *(?:"((?:[^"]|"")*)("|$))?([^${delimiter}]*)(${delimiter}|$)`, "y"),
  ]),
);

interface Layout {
  delimiter: string;
  /** Those that hold names or addresses, the one to read first. */
  columns: number[];
  header: string[] | undefined;
  /** The headings do not say which of the first two columns is meant. */
  isAmbiguous: boolean;
  /** The share of the sample's rows that have a rule in that column. */
  share: number;
}

/** `isOpen` says that the last cell's quote goes on in the next line. */
function splitRow(line: string, delimiter: string): { cells: string[]; isOpen: boolean } {
  const cell = CELLS[delimiter];
  cell.lastIndex = 0;
  const cells: string[] = [];
  for (;;) {
    const [, quoted = "", closing, rest, end] = cell.exec(line) as RegExpExecArray;
    cells.push((quoted + rest).trim().replace(/^'(.*)'$/, "$1"));
    if (end === "") return { cells, isOpen: closing === "" };
  }
}

function holdsRule(cell = ""): boolean {
  const name = /[\s@]/.test(cell) ? undefined : parseTypedName(cell.replace(/^\*?\./, ""));
  return (
    parseAddresses(cell).length > 0 ||
    (normaliseDomain(name ?? "")?.includes(".") ?? false) ||
    parseAddress(name ?? "") !== undefined
  );
}

function tryDelimiter(lines: readonly string[], delimiter: string): Layout | undefined {
  const rows = lines.map((line) => splitRow(line, delimiter).cells);
  const width = Math.min(MAX_COLUMNS, Math.max(0, ...rows.map((row) => row.length)));
  const counts = Array.from({ length: width }, (_, column) => rows.filter((row) => holdsRule(row[column])).length);
  const most = Math.max(0, ...counts);
  const header = rows
    .slice(
      0,
      rows.findIndex((row) => row.some(holdsRule)),
    )
    .findLast((row) => row.some(Boolean));
  const rank = (column: number): number => {
    const index = HEADINGS.findIndex((heading) => heading.test(header?.[column] ?? ""));
    return index < 0 ? HEADINGS.length : index;
  };
  const columns = [...counts.keys()]
    .filter((column) => counts[column] > most / 2 && !OTHER_HEADING.test(header?.[column] ?? ""))
    .sort((a, b) => rank(a) - rank(b));
  const isHostsLine = (row: string[]): boolean =>
    delimiter === "\t" && !header && (row[0] === "0" || parseAddress(row[0]) !== undefined);
  const tabular = rows.filter((row, index) => (row.length > 1 || lines[index].startsWith('"')) && !isHostsLine(row));
  const hasHeading = header !== undefined && header.length > 1 && rank(columns[0]) < HEADINGS.length;
  if (most === 0 || (tabular.length <= rows.length / 2 && !hasHeading)) return undefined;
  return {
    delimiter,
    columns,
    header,
    isAmbiguous: columns.length > 1 && rank(columns[0]) === rank(columns[1]),
    share: most / rows.length,
  };
}

/** Undefined if the text is no such table. */
export function findLayout(start: string): Layout | undefined {
  const lines = start
    .split(/[\r\n]+/, 10 * SAMPLE_ROWS)
    .map((line) => line.slice(0, 4096).replace(/^\ufeff/, ""))
    // A header may be written as a comment. Spamhaus writes "192.0.2.0/24 ; why".
    .map((line) =>
      /^#\w+[,;\t]/.test(line) ? line.slice(1) : /^;|"/.test(line) && !/^(#|; )/.test(line) ? line : stripComment(line),
    )
    .filter((line) => /[^\s,;]/.test(line))
    .slice(0, SAMPLE_ROWS);
  const layouts = Object.keys(CELLS).flatMap((delimiter) => tryDelimiter(lines, delimiter) ?? []);
  return layouts.sort((a, b) => b.share - a.share)[0];
}

function isExempt(cells: readonly string[], header: readonly string[] = []): boolean {
  const isPihole = header.includes("type") && header.includes("enabled"); // Only its type 1 is a name to block.
  return cells.some(
    (cell, column) =>
      ALLOWING.test(cell) ||
      (SWITCH_HEADING.test(header[column] ?? "") && /^(false|no|n|0|off)$/i.test(cell)) ||
      (isPihole && header[column] === "type" && /^[023]$/.test(cell)),
  );
}

export const csv: Format = {
  name: "csv",
  typical: /$^/,
  notation: ["%", "%", "*.%"],
  shapes: [],
  keepsTabs: true,
  parser: (sink, start) => {
    const { delimiter = ",", columns = [0], header, isAmbiguous } = findLayout(start) ?? {};
    const [column, other] = columns;
    const isRange = other === column + 1 && /end|last|to\b/i.test(header?.[other] ?? "");
    if (isAmbiguous && !isRange)
      sink.warn(
        `columns ${column + 1} and ${other + 1} both hold names or addresses, and only the first is read. Give only the right one the heading "blocked".`,
      );
    if (column === undefined)
      sink.warn('no heading speaks of names to block. Give the right column the heading "blocked".');
    let linesInCell = 0;
    const warnOfQuote = (): void =>
      sink.warn("a quote is not closed, so rows after it are taken for a part of its cell.");
    sink.atEnd = () => linesInCell > 0 && warnOfQuote();
    let hasBegun = false;
    return (line) => {
      if (linesInCell > 0) {
        if (linesInCell === MAX_LINES_IN_CELL - 1) warnOfQuote();
        linesInCell = splitRow(`"${line}`, delimiter).isOpen ? (linesInCell + 1) % MAX_LINES_IN_CELL : 0;
        return sink.skip(Skip.continued);
      }
      if (line.startsWith("#")) return;
      const { cells, isOpen } = splitRow(line, delimiter);
      linesInCell = Number(isOpen);
      const cell = cells[column] ?? "";
      hasBegun ||= holdsRule(cell);
      if (!hasBegun || !cells.some(Boolean)) return; // Titles, the header and empty rows.
      if (isExempt(cells, header)) return sink.skip("a row that is marked as not to be blocked");
      if (addPrefixes(isRange ? splitRange(cell, cells[other] ?? "") : parseAddresses(cell), sink)) return;
      if (/\s/.test(cell) || !readPlainLine(cell, sink, Scope.subtree))
        sink.skip(cell.includes("/") ? Skip.path : Skip.invalid);
    };
  },
};
