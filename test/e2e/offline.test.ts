import { expect, test } from "bun:test";
import { existsSync, rmSync } from "node:fs";
import { wrapFirewallTools } from "../lab/firewall-tools.ts";
import { CLIENT, OTHER, ROUTER, SERVER } from "../lab/lab.ts";
import { ALLOWED, startWeb, visit } from "../lab/servers.ts";
import { Stream } from "../lab/stream.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { until } from "../support/programs.ts";
import { bytes } from "../support/wire.ts";

const ALWAYS = '[schedules.always]\nfrom = "00:00"\nto = "00:00"\n';
const config = (more = "") =>
  `[devices.names]\n"${CLIENT.mac}" = "Tablet"\n[lists.fine]\nsource = "fine.acl"\naction = "allow"\n${ALWAYS}[groups.kids]\nclients = ["Tablet"]\n${more}`;

describeWith(LAB, "offline and online", () => {
  const suite = useLab(async ({ lab, router }) => {
    await Promise.all([startWeb(lab), startWeb(lab, { host: router })]);
    suite.daemon = await suite.filter({ "config.toml": config(), "fine.acl": `.${ALLOWED}\n` });
  });
  const reach = (host, family = 4) => visit(host, `http://${ALLOWED}/`, { address: SERVER[family] });
  const both = async () => [await reach(suite.client), await reach(suite.other)];
  const reconfigure = async (more) => {
    suite.daemon.scratch.write("config.toml", config(more));
    await suite.daemon.reload();
  };

  test("by hand, all that a device sends or gets stops, open or new, and comes back", async () => {
    const { lab, client, other, daemon } = suite;
    const open = (host) =>
      Promise.all(
        [
          ["tls", 4],
          ["quic", 6],
          ["udp", 4],
        ].map(([kind, family]) => Stream.open(lab, host, kind, ALLOWED, family)),
      );
    const [ours, others] = [await open(client), await open(other)];
    expect((await daemon.cli("offline", CLIENT[4])).stdout).toBe(`Tablet (${CLIENT.mac}) is offline\n`);

    expect(await ours[0].near.receive()).toBe("ECONNRESET");
    for (const { far, peer } of ours.slice(1)) far.send(bytes("\x41 late"), peer);
    for (const stream of others) expect(await stream.step()).toBe("flows");
    expect(ours.slice(1).map(({ near }) => near.isReady("in"))).toEqual([false, false]);
    for (const stream of ours.slice(1)) expect(await stream.step()).toBe("ECONNREFUSED");
    expect([await reach(client), await reach(client, 6), await reach(other, 6)]).toEqual([
      "refused",
      "refused",
      "served",
    ]);
    expect((await client.run(["busybox", "ping", "-c1", "-W1", SERVER[4]])).code).toBe(1);
    expect(await visit(client, "http://router/", { address: ROUTER[4] })).toBe("served");

    await daemon.cli("online", "tablet");
    expect([await reach(client), await reach(client, 6)]).toEqual(["served", "served"]);
    ours[1].near.send(bytes("\x41 again"));
    expect(String(await ours[1].far.receive())).toBe("A again");
  });

  test("it holds under a pause, at another address, and after a restart", async () => {
    const { client, router, daemon } = suite;
    await daemon.cli("offline", "kids");
    await daemon.cli("pause", "1h");
    await using _ = await client.during(
      "ip address add 192.0.2.77/25 dev eth0",
      "ip address del 192.0.2.77/25 dev eth0",
    );
    expect(await visit(client, `http://${ALLOWED}/`, { flags: ["--interface", "192.0.2.77"] })).toBe("refused");
    await daemon.stop();
    suite.daemon = await router.filter(daemon.scratch);
    expect(await both()).toEqual(["refused", "served"]);
    expect((await suite.daemon.status()).offline).toMatchObject([{ group: "kids" }]);
    for (const words of [["online", "kids"], ["resume"]]) await suite.daemon.cli(...words);
  });

  test("by schedule, which only online --for lifts, for a device or its group", async () => {
    const { daemon, lab, client } = suite;
    await reconfigure('offline = "always"\n');
    expect(await both()).toEqual(["refused", "served"]);
    expect((await daemon.cli("online", "Tablet")).stdout).toContain(
      "stays offline: group kids is offline during schedule always",
    );
    await daemon.cli("online", "Tablet", "--for", "1h");
    expect(await reach(client)).toBe("served");
    await daemon.cli("offline", "kids");
    expect(await reach(client)).toBe("refused");
    await daemon.cli("online", "kids", "--for", "1h");
    const stream = await Stream.open(lab, client, "tls", ALLOWED);
    await daemon.cli("online", "Tablet");
    await daemon.cli("online", "kids", "--for", "1s");
    expect(await stream.near.receive()).toBe("ECONNRESET");
    await reconfigure("");
  });

  test("an unknown device is offline with the guests, and the known ones and the gateway are not", async () => {
    const { daemon, lab, client, other } = suite;
    await reconfigure('[groups.guests]\nunknown = true\noffline = "always"\n');
    expect([...(await both()), await reach(client, 6), await reach(other, 6)]).toEqual([
      "served",
      "refused",
      "served",
      "refused",
    ]);
    expect(await (await Stream.open(lab, client, "udp")).step()).toBe("flows");
    const { code, stderr } = await daemon.cli("offline", SERVER[4]);
    expect([code, stderr]).toEqual([2, expect.stringContaining("way to the internet")]);
    const rows = (await daemon.cli("devices", "--json")).rows();
    expect(rows.find(({ mac }) => mac === OTHER.mac)).toMatchObject({
      groups: ["guests"],
      offline: { group: "guests" },
      private: true,
    });
    await reconfigure("");
    await until("the rules to go", async () => !/offline/i.test(await suite.router.ruleset()));
  });

  test("status and devices tell of a change only once the kernel has it", async () => {
    const files = suite.daemon.scratch;
    const [hold, held] = [files.file("hold"), files.file("held")];
    const env = wrapFirewallTools(
      files,
      (tool) => `while [ -e ${hold} ]; do touch ${held}; sleep 0.05; done; exec ${tool} "$@"`,
    );
    await suite.daemon.stop();
    const daemon = await suite.router.filter(files, [], { env });
    const look = async () => ({
      traffic: await reach(suite.client),
      status: (await daemon.status()).offline.length > 0,
      devices: Boolean((await daemon.cli("devices", "--json")).rows().find(({ mac }) => mac === CLIENT.mac).offline),
    });
    const online = { traffic: "served", status: false, devices: false };
    const offline = { traffic: "refused", status: true, devices: true };
    for (const [command, before, after] of [
      ["offline", online, offline],
      ["online", offline, online],
    ]) {
      rmSync(held, { force: true });
      files.write("hold", "");
      const ordered = daemon.cli(command, "kids");
      const meanwhile = await until("the new rules to wait", () => existsSync(held))
        .then(look)
        .finally(() => rmSync(hold));
      await ordered;
      expect([meanwhile, await look()]).toEqual([before, after]);
    }
  });
});
