import { expect, test } from "bun:test";
import { findRemedies } from "../../src/doctor/distribution.ts";
import { findClashes } from "../../src/doctor/marks.ts";

test.each([
  ["-A X -j MARK --set-xmark 0x40000/0xff0000", undefined],
  ["-A X -j MARK --set-xmark 0xca6c/0xffffffff", undefined],
  ["-A X -j MARK --set-xmark 0x1000000/0xff000000", true],
  ["-A X -j CONNMARK --save-mark --nfmask 0x3f00 --ctmask 0x3f00", undefined],
  ["-A X -j CONNMARK --save-mark --nfmask 0xffffffff --ctmask 0xffffffff", false],
  ["meta mark set meta mark & 0xff00ffff | 0x00040000", undefined],
  ["meta mark set meta mark | 0x04000000", true],
  ["ct mark set ct mark & 0xffff00ff | 0x00000100", undefined],
  ["meta l4proto udp meta mark 0x0000ca6c ct mark set meta mark", false],
  ["ct mark set 0x00000001", false],
])("%s: sets our bits is %p", (rule, sets) => {
  const [nft, iptables] = rule.startsWith("-A") ? ["", rule] : [`table inet other {\n\t\t${rule}\n}\n`, ""];
  expect(findClashes(nft, iptables, 0x07000000)).toEqual(sets === undefined ? [] : [{ rule, sets }]);
});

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
