import { runTool } from "./tool.ts";

const OUR_TABLES = /^table (ip6? (?:raw|mangle|filter|security)) \{\n([\s\S]*?)^\}/gm;
const CHAIN = /^\tchain (\S+) \{\n([\s\S]*?)^\t\}/gm;
const UNUSED = /^\s*type [^\n]*policy accept;\s*$/;

/** Undefined where there is no nft to ask. */
async function listTables(): Promise<{ table: string; body: string; chains: string[][] }[] | undefined> {
  const text = await runTool("nft", ["--terse", "list", "ruleset"]).catch(() => undefined);
  if (text === undefined) return undefined;
  return [...text.matchAll(OUR_TABLES)].map(([, table, body]) => ({ table, body, chains: [...body.matchAll(CHAIN)] }));
}

/** iptables-nft makes a table and its built-in chains on first use, and never takes them away. We do, if we made them. */
export class NfTablesTraces {
  private readonly before: Set<string> | undefined;

  private constructor(before: Set<string> | undefined) {
    this.before = before;
  }

  static async note(): Promise<NfTablesTraces> {
    const tables = await listTables();
    return new NfTablesTraces(
      tables &&
        new Set(tables.flatMap(({ table, chains }) => [table, ...chains.map(([, name]) => `${table} ${name}`)])),
    );
  }

  async remove(): Promise<void> {
    const { before } = this;
    if (!before) return;
    const commands = ((await listTables()) ?? []).flatMap(({ table, body, chains }) => {
      const ours = chains.filter(([, name, rules]) => !before.has(`${table} ${name}`) && UNUSED.test(rules));
      const rest = ours.reduce((text, [chain]) => text.replace(chain, ""), body);
      if (!before.has(table) && rest.trim() === "") return [`delete table ${table}\n`];
      return ours.map(([, name]) => `delete chain ${table} ${name}\n`);
    });
    if (commands.length > 0) await runTool("nft", ["-f", "-"], commands.join(""));
  }
}
