import { expect, test } from "bun:test";
import { createHash, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { Browser } from "../lab/browser.ts";
import { SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, certificate, startQuic, startWeb } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";

describeWith([...LAB, "chromium", "ethtool", "gtlsserver"], "Chromium", () => {
  const suite = useLab(async ({ lab, client, router }) => {
    suite.web = await startWeb(lab);
    await startQuic(lab);
    await client.sh("ethtool -K eth0 tso off gso off tx-udp-segmentation off");
    // Counts the full-sized segments of a hello that is too long for one.
    await router.nft(
      "table inet split {\n chain c {\n type filter hook prerouting priority 0\n tcp dport 443 meta length 1500 counter\n }\n}\n",
    );
    suite.daemon = await suite.filter();
    const key = new X509Certificate(readFileSync((await certificate(lab)).cert)).publicKey.export({
      type: "spki",
      format: "der",
    });
    const trust = `--ignore-certificate-errors-spki-list=${createHash("sha256").update(key).digest("base64")}`;
    suite.flags = [`--host-resolver-rules=MAP *.example ${SERVER[4]}, MAP * ~NOTFOUND`, trust];
  });

  test("over TLS, with a post-quantum hello in two segments and a decoy ECH extension", async () => {
    await using browser = await Browser.open(suite.client, [...suite.flags, "--disable-quic"]);
    // It shuffles its extensions, so the name falls now in the first segment and now in the second.
    for (let round = 0; round < 8; round++)
      expect(await browser.visit(`https://n${round}.${BLOCKED}/`)).toBe("net::ERR_CONNECTION_RESET");
    expect(await browser.visit(`https://${ALLOWED}/`)).toBeUndefined();
    expect(await browser.evaluate("document.body.innerText")).toContain(`served ${ALLOWED}`);
    expect(Number(/packets (\d+)/.exec(await suite.router.sh("nft list table inet split"))[1])).toBeGreaterThanOrEqual(
      9,
    );
    expect(suite.web.requests()).not.toContain(BLOCKED);
  });

  test("over QUIC", async () => {
    await using browser = await Browser.open(suite.client, [
      ...suite.flags,
      `--origin-to-force-quic-on=${ALLOWED}:4433,${BLOCKED}:4433`,
    ]);
    expect(await browser.visit(`https://${ALLOWED}:4433/`)).toBeUndefined();
    expect(
      await browser.evaluate(
        "[document.body.innerText, performance.getEntriesByType('navigation')[0].nextHopProtocol]",
      ),
    ).toEqual(["served over QUIC", "h3"]);
    expect(await browser.visit(`https://${BLOCKED}:4433/`)).toMatch(/ERR_QUIC|ERR_CONNECTION_REFUSED/);
    const { quic } = (await suite.daemon.status()).verdicts;
    expect([quic.allowed > 0, quic.blocked > 0]).toEqual([true, true]);
  });
});
