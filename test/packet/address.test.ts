import { expect, test } from "bun:test";
import * as fc from "fast-check";
import {
  formatAddress,
  formatMac,
  formatPrefix,
  parseAddress,
  parseMac,
  parsePrefix,
  prefixContains,
} from "../../src/packet/address.ts";

test("IPv6 addresses are written as the URL standard writes them, and read back", () => {
  fc.assert(
    fc.property(fc.array(fc.constantFrom(0, 0, 1, 0xabc0), { minLength: 8, maxLength: 8 }), (groups) => {
      const long = groups.map((group) => group.toString(16).padStart(4, "0").toUpperCase()).join(":");
      const short = formatAddress(parseAddress(long));
      expect([`[${short}]`, parseAddress(short)]).toEqual([new URL(`http://[${long}]`).hostname, parseAddress(long)]);
    }),
  );
});

test.each([
  "",
  "1.2.3",
  "1.2.3.256",
  "01.2.3.4",
  "1::2::3",
  ":::",
  "1:2:3:4:5:6:7",
  "1:2:3:4::5:6:7:8",
  "12345::",
  "1.2.3.4::",
  "1.2.3.4/33",
  "::/129",
  "1.2.3.4/",
])("%j is no address or prefix", (text) => expect(parsePrefix(text)).toBeUndefined());

test.each([
  ["192.0.2.77/28", "192.0.2.64/28", "192.0.2.79", "192.0.2.80"],
  ["::ffff:192.0.2.1/120", "192.0.2.0/24", "::ffff:c000:209", "192.0.3.0"],
  ["2001:db8:ffff::/33", "2001:db8:8000::/33", "2001:db8:8000::1", "2001:db8:7fff::"],
  ["0.0.0.0/0", "0.0.0.0/0", "255.0.0.1", "::1"],
])("%s is %s", (text, canonical, inside, outside) => {
  const prefix = parsePrefix(text);
  expect([
    formatPrefix(prefix),
    ...[inside, outside].map((each) => prefixContains(prefix, parseAddress(each))),
  ]).toEqual([canonical, true, false]);
});

test("MAC addresses", () => {
  expect([formatMac(parseMac("02-AB-00-00-00-07")), parseMac("02:ab:00:00:00")]).toEqual([
    "02:ab:00:00:00:07",
    undefined,
  ]);
});
