import { expect, test } from "bun:test";
import { findClashes } from "../../src/firewall/clashes.ts";

test.each([
  ["-A X -j MARK --set-xmark 0x40000/0xff0000", undefined],
  ["-A X -j MARK --set-xmark 0xca6c/0xffffffff", undefined],
  ["-A X -j MARK --set-xmark 0x1000000/0xff000000", undefined],
  ["-A X -j CONNMARK --set-xmark 0x1000000/0xff000000", "sets"],
  ["-A X -j CONNMARK --save-mark --nfmask 0x3f00 --ctmask 0x3f00", undefined],
  ["-A X -j CONNMARK --save-mark --nfmask 0xffffffff --ctmask 0xffffffff", "wipes"],
  ["meta mark set meta mark & 0xff00ffff | 0x00040000", undefined],
  ["meta mark set meta mark | 0x04000000", undefined],
  ["ct mark set ct mark | 0x04000000", "sets"],
  ["ct mark set ct mark & 0xffff00ff | 0x00000100", undefined],
  ["meta l4proto udp meta mark 0x0000ca6c ct mark set meta mark", "wipes"],
  ["-A X -j CONNMARK --restore-mark --nfmask 0xffffffff --ctmask 0xffffffff", "reads"],
  ["-A X -m connmark --mark 0x1 -j ACCEPT", "reads"],
  ["-A X -m connmark --mark 0x1/0xff -j ACCEPT", undefined],
  ["meta mark set ct mark", "reads"],
  ["meta mark set ct mark & 0x000000ff", undefined],
  ["ct mark set 0x00000001", "wipes"],
])("%s: %p", (rule, kind) => {
  const [nft, iptables] = rule.startsWith("-A") ? ["", rule] : [`table inet other {\n\t\t${rule}\n}\n`, ""];
  expect(findClashes(nft, iptables, 0x07000000)).toEqual(kind ? [{ rule, kind }] : []);
});
