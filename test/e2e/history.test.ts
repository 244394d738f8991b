import { expect, test } from "bun:test";
import { existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { CLIENT, OTHER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY } from "../support/programs.ts";

const CONFIG = `[devices.names]\n"${CLIENT.mac}" = "Tablet"\n[groups.kids]\nclients = ["Tablet"]\n`;

describeWith(LAB, "the history", () => {
  const suite = useLab(({ lab }) => startWeb(lab));
  const browse = async () => {
    const visits = [
      [suite.client, `a.${BLOCKED}`],
      [suite.client, `a.${BLOCKED}`],
      [suite.other, `b.${BLOCKED}`],
      [suite.client, ALLOWED],
    ];
    for (const [host, name] of visits) await visit(host, `https://${name}/`);
  };
  const ask = async (filter, ...words) => (await filter.cli(...words, "--json")).rows();

  test("the log and the counts outlast a restart, without allowed names, until they are erased", async () => {
    const first = await suite.filter({ "config.toml": CONFIG });
    await browse();
    await first.stop();
    const stored = await ask(first, "log", "--since", "1h");
    expect(stored.map(({ name }) => name[0])).toEqual(["a", "a", "b"]);
    const directory = first.scratch.file("state/history");
    const frame = readFileSync(`${directory}/${readdirSync(directory)[0]}`);
    expect(String(gunzipSync(frame.subarray(12, 12 + frame.readUInt32BE(2))))).not.toContain(ALLOWED);

    await using second = await suite.router.filter(first.scratch);
    await browse();
    expect((await ask(second, "log", "--since", "1h")).map(({ id }) => id)).toEqual([1, 2, 3, 4, 5, 6]);
    expect(await ask(second, "stats", "--since", "7d")).toMatchObject([
      {
        blocked: 6,
        allowed: 0,
        names: [
          [`a.${BLOCKED}`, 4],
          [`b.${BLOCKED}`, 2],
        ],
        devices: [
          ["Tablet", 4],
          [OTHER[4], 2],
        ],
      },
    ]);
    for (const who of ["kids", "tablet", CLIENT[4]])
      expect((await ask(second, "stats", "--client", who))[0].blocked).toBe(4);

    await second.cli("log", "--erase");
    expect([await ask(second, "log"), (await ask(second, "stats"))[0].blocked]).toEqual([[], 0]);
    await second.stop();
    expect(existsSync(directory)).toBe(false);
  });

  test("allowed names are kept if the owner asks", async () => {
    const filter = await suite.filter({ "config.toml": "[log]\nallowed = true\n" });
    await browse();
    await filter.stop();
    expect(await ask(filter, "log", "--verdict", "allowed")).toMatchObject([{ name: ALLOWED }]);
    expect(await ask(filter, "stats")).toMatchObject([{ blocked: 3, allowed: 1 }]);
  });

  test("on a full disk it starts, filters, keeps the log in memory, and stops cleanly", async () => {
    const files = suite.files({ "config.toml": CONFIG });
    const { stateDir } = files.paths;
    mkdirSync(stateDir);
    const fill = `mount -t tmpfs -o size=64k full ${stateDir}; cat /dev/zero >${stateDir}/filler 2>/dev/null; exec "$0" "$@"`;
    const filter = await suite.router.filter(files, [], { program: ["unshare", "--mount", "sh", "-c", fill, BINARY] });
    await browse();
    expect([await visit(suite.client, `https://${ALLOWED}/`), (await ask(filter, "log")).length]).toEqual([
      "served",
      3,
    ]);
    expect([await filter.stop(), filter.output]).toEqual([
      0,
      expect.stringMatching(/the history cannot be written.*the disk is full/),
    ]);
  });
});
