import { expect, test } from "bun:test";
import { CLIENT, SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { DECOY_HOPS, EVASIONS, evade, FOOLINGS, toPacket } from "../support/evasions.ts";
import { describeWith } from "../support/needs.ts";
import { bytes, httpRequest, tlsHello } from "../support/wire.ts";

describeWith(LAB, "apps against filters", () => {
  const suite = useLab(
    async ({ server }) => {
      await server.ownersTable(
        `chain far {\n type filter hook prerouting priority -400\n meta l4proto tcp ip ttl <= ${DECOY_HOPS} drop\n }`,
      );
      suite.daemon = await suite.filter({ "config.toml": "[log]\nallowed = true\n" });
      // NAT leaves a segment that is far out of the window as it is, and the server's reset of that ends the connection.
    },
    { masquerade: false },
  );

  /** What the server's program gets: "served", or how it failed. */
  async function attempt(evasion, fooling, make, name) {
    const { near, far } = await suite.lab.pair();
    using raw = suite.client.socket("raw", SERVER[4]);
    const message = make(name);
    const ends = { ...near.numbers, from: CLIENT[4], to: SERVER[4], port: near.port, toPort: 9000 };
    for (const segment of evade(evasion, message, name, make("a-long-decoy.example")))
      raw.send(toPacket(segment, fooling, ends), [SERVER[4], 0]);
    const received = await far.gather(message.length);
    near.set("linger", 1, 0).close();
    far.close();
    return received.equals(message) ? "served" : "stopped";
  }

  const foolings = Object.keys(FOOLINGS);
  test.each(Object.keys(EVASIONS).map((evasion, index) => [evasion, foolings[index % foolings.length]]))(
    "%s, with decoys by TTL and by %s",
    async (evasion, fooling) => {
      for (const [how, make] of [
        ["ttl", tlsHello],
        [fooling, httpRequest],
      ]) {
        const results = [await attempt(evasion, how, make, BLOCKED), await attempt(evasion, how, make, ALLOWED)];
        expect([how, ...results]).toEqual([how, "stopped", "served"]);
      }
    },
  );

  test("such a connection is flagged in the log, and an honest one is not", async () => {
    await attempt("fake", "ttl", tlsHello, `flagged.${BLOCKED}`);
    await attempt("disorder", "ttl", tlsHello, `honest.${BLOCKED}`);
    const find = async (name) => (await suite.daemon.cli("log", "--json", "--name", `${name}.${BLOCKED}`)).rows();
    expect((await find("flagged")).map(({ ambiguous }) => ambiguous)).toEqual([true]);
    expect((await find("honest")).map(({ ambiguous }) => ambiguous)).toEqual([undefined]);
  });

  test("an honest client queues its hello, and nothing after the server's first byte", async () => {
    await suite.lab.forbidRetransmission();
    const { near, far } = await suite.lab.pair();
    const queued = await suite.router.countQueued(async () => {
      for (const [from, to, data] of [
        [near, far, tlsHello(ALLOWED)],
        [far, near, bytes("x")],
        [near, far, bytes("more")],
      ]) {
        from.send(data);
        expect(await to.receive()).toEqual(data);
      }
    });
    expect(queued).toBe(1);
  });
});
