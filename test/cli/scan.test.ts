import { expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { CORPUS, describeWith } from "../support/needs.ts";
import { BINARY, run, Scratch } from "../support/programs.ts";
import {
  bytes,
  dnsMessage,
  dnsName,
  dnsRecord,
  httpRequest,
  ipPacket,
  pcap,
  pcapng,
  quicFlight,
  tcpPacket,
  tlsHello,
  u16,
  u32,
  udpPacket,
} from "../support/wire.ts";

const answer = (name, answers) =>
  udpPacket(dnsMessage(name, { answers }), { port: 53, toPort: 9, from: "198.51.100.2", to: "192.0.2.2" });
const PACKETS = [
  tcpPacket(tlsHello("a.example")),
  tcpPacket(bytes(httpRequest("www.blocked.example"), httpRequest("later.example")), { port: 1, toPort: 80 }),
  udpPacket(dnsMessage("alias.example"), { port: 9, toPort: 53 }),
  answer("alias.example", [dnsRecord("alias.example", 5, dnsName("blocked.example"))]),
  answer("unasked.example", []),
];

describeWith(["binary"], "scan", () => {
  const scan = async (input, words = [], config = "") => {
    using files = new Scratch({ "ads.acl": ".blocked.example\n", "config.toml": config });
    return await files.cli(["scan", "-", "--json", ...words], { input });
  };
  const names = ({ rows }) => rows().map(({ name }) => name);

  test.each([
    ["pcap", pcap, ".250Z"],
    ["pcapng", pcapng, ".000Z"],
  ])("%s, with verdicts", async (_format, write, fraction) => {
    const rows = (await scan(write(PACKETS), ["--list", "ads.acl"])).rows();
    expect(rows[0]).toEqual({
      time: `2023-11-14T22:13:20${fraction}`,
      protocol: "tls",
      name: "a.example",
      client: "192.0.2.2",
      server: "198.51.100.2",
      port: 443,
      verdict: "allowed",
    });
    expect(rows.slice(1)).toMatchObject([
      { name: "www.blocked.example", verdict: "blocked", rule: ".blocked.example", list: "ads", line: 1 },
      { name: "later.example", verdict: "allowed" },
      { name: "alias.example", verdict: "allowed" },
      { name: "alias.example", verdict: "blocked", alias: "blocked.example", client: "192.0.2.2", port: 53 },
    ]);
  });

  test("protocols in the config switches readers off", async () => {
    expect(names(await scan(pcap(PACKETS), [], '[filter]\nprotocols = ["dns"]'))).toEqual(["alias.example"]);
  });

  test.each([pcap, pcapng])("a truncated file gives what it holds, and a warning (%#)", async (write) => {
    const result = await scan(write(PACKETS.slice(0, 2)).subarray(0, -9));
    expect([result.code, names(result), result.stderr]).toEqual([
      0,
      ["a.example"],
      expect.stringContaining("warning: the capture is truncated"),
    ]);
  });

  test("a record that claims gigabytes is damage, not an allocation", async () => {
    const result = await scan(bytes(pcap(PACKETS.slice(0, 1)), u32(0), u32(0), u32(0xfffffff0), u32(0)));
    expect([names(result), result.stderr]).toEqual([["a.example"], expect.stringContaining("damaged")]);
  });

  test("a capture many times the size of the buffer", async () => {
    const filler = Array(150).fill(udpPacket(Buffer.alloc(60_001)));
    expect(names(await scan(pcapng([...filler, PACKETS[0]])))).toEqual(["a.example"]);
  });

  test.each([4, 6])("IPv%d fragments are joined, in any order", async (family) => {
    const route = family === 6 ? { from: "2001:db8::1", to: "2001:db8::2" } : {};
    const datagram = udpPacket(bytes(...quicFlight("a.example")), route).subarray(family === 6 ? 40 : 20);
    const pieces = [1600, 0, 800].map((offset) => {
      const more = offset < 1600;
      const header =
        family === 6
          ? { extensions: [[44, bytes(0, u16(offset | more), u32(7))]] }
          : { fragment: (offset / 8) | (more ? 0x2000 : 0) };
      return ipPacket(17, datagram.subarray(offset, more ? offset + 800 : undefined), { ...route, ...header });
    });
    expect(names(await scan(pcap(pieces)))).toEqual(["a.example"]);
  });

  test.each([
    ["", "it is empty"],
    ["hello", "not a pcap"],
    [gzipSync(pcap([])), "zcat"],
    [pcap(PACKETS, 127), "link type 127"],
  ])("what it cannot read is an error (%#)", async (input, cause) => {
    expect(await scan(input)).toMatchObject({ code: 2, stderr: expect.stringContaining(cause) });
  });
});

describeWith(["binary", "corpus"], "public captures", () => {
  const directory = `${CORPUS}/captures`;
  test.each(readdirSync(directory).filter((name) => /\.pcap(ng)?$/.test(name)))("%s", async (name) => {
    const result = await run([BINARY, "scan", "--json", `${directory}/${name}`]);
    const found = [...new Set(result.rows().map((row) => `${row.protocol}\t${row.name}\n`))].sort().join("");
    expect([result.code, result.stderr, found]).toEqual([
      0,
      "",
      readFileSync(`${directory}/${name.replace(/\.\w+$/, ".expected")}`, "utf8"),
    ]);
  });
});
