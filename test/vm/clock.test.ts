import { expect, test } from "bun:test";
import { BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { must, until } from "../support/programs.ts";
import { httpRequest, split } from "../support/wire.ts";

// Only a machine of our own may have its clock set.
describeWith([...LAB, "vm"], "a clock that jumps", () => {
  const suite = useLab(({ lab }) => startWeb(lab, { log: false }));

  test("changes no verdict, and does not stretch a pause", async () => {
    await using filter = await suite.filter();
    const { near, far } = await suite.lab.pair();
    const [first, second] = split(httpRequest(BLOCKED), [25]);
    near.send(first.data);
    await far.receive();
    await must(["date", "-s", "+10 years"]);
    near.send(second.data);
    expect(await near.receive()).toBe("ECONNRESET");

    await filter.cli("pause", "1h");
    expect(await visit(suite.client, `http://${BLOCKED}/`)).toBe("served");
    await must(["date", "-s", "-10 years"]);
    await until("the pause to end", async () => (await visit(suite.client, `http://${BLOCKED}/`)) === "reset");
    expect(await filter.status()).toMatchObject({ state: "filtering", workerRestarts: 0, forgotten: 0 });
  });
});
