import { expect, test } from "bun:test";
import { findRemedies } from "../../src/install/distribution.ts";

test.each([
  ["ID=ubuntu\nID_LIKE=debian", [], "apt-get install libnetfilter-queue1", "blockdomainsctl start"],
  [
    'ID="openwrt"\nID_LIKE="lede openwrt"',
    [],
    "opkg update && opkg install libnetfilter-queue",
    "service blockdomains start",
  ],
  ['ID="openwrt"', ["/usr/bin/apk"], "apk add libnetfilter-queue", "service blockdomains start"],
  [
    'ID="rocky"\nID_LIKE="rhel centos fedora"',
    ["/run/systemd/system"],
    "dnf install libnetfilter_queue",
    "systemctl start blockdomains",
  ],
])("the remedies for %j", (release, present, libraries, start) => {
  expect(findRemedies(release, (path) => present.includes(path))).toMatchObject({
    libraries: expect.stringContaining(libraries),
    start,
  });
});
