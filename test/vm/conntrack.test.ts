import { expect, test } from "bun:test";
import { SERVER } from "../lab/lab.ts";
import { ALLOWED } from "../lab/servers.ts";
import { Stream } from "../lab/stream.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { must } from "../support/programs.ts";

// The limit is the whole kernel's, so only a machine of our own may have it changed.
describeWith([...LAB, "vm"], "a full conntrack table", () => {
  const suite = useLab(undefined, { masquerade: false });

  test("is named by status, doctor and the log, with a remedy that works", async () => {
    await using filter = await suite.filter();
    const setting = await must(["sysctl", "net.netfilter.nf_conntrack_max"]);
    await using _ = { [Symbol.asyncDispose]: () => must(["sysctl", setting.trim().replaceAll(" ", "")]) };
    for (let count = 0; count < 16; count++) await Stream.open(suite.lab, suite.client, "tls", ALLOWED);
    await must(["sysctl", "net.netfilter.nf_conntrack_max=16"]);
    expect(await suite.client.socket("tcp", SERVER[4]).connect(SERVER[4], 9, 200)).toBe("TIMEOUT");

    const warning = expect.stringContaining("the conntrack table is full");
    const doctor = await filter.doctor();
    const remedy = doctor.conntrack.split("boot: ")[1];
    expect([(await filter.status()).warnings, doctor]).toEqual([[warning], { code: 1, conntrack: warning }]);
    await filter.says(/warning: the conntrack table is full/);
    await must(remedy.split(" "));
    await Stream.open(suite.lab, suite.client, "tls", ALLOWED);
    expect(await filter.doctor()).toEqual({ code: 0 });
  });
});
