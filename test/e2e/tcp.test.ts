import { describe, expect, test } from "bun:test";
import { ROUTER, SERVER } from "../lab/lab.ts";
import { ALLOWED, answer, BLOCKED, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { bytes, clientHello, httpRequest, split, tcpPacket, tlsHello, tlsRecords } from "../support/wire.ts";

const MSG_FASTOPEN = 0x20000000;

describeWith(LAB, "HTTP and TLS", () => {
  const suite = useLab(async ({ lab }) => {
    suite.web = await startWeb(lab);
    lab.scratch.write("www/big", Buffer.alloc(8_000_000, "served"));
    suite.daemon = await suite.filter();
  });

  test("the back end is the one that this kernel can run", async () => {
    const probe = await suite.router.run([
      "nft",
      "-c",
      "add table inet t; add chain inet t c; add rule inet t c queue",
    ]);
    expect((await suite.daemon.status()).backend).toBe(probe.code === 0 ? "nft" : "iptables");
    if (process.env.BLOCKDOMAINS_VM) expect(probe.code).toBe(0);
  });

  describe.each([
    ["router", "client"],
    ["host", "router"],
  ])("as a %s", (_role, sender) => {
    test.each([
      ["http", 4, 80],
      ["http", 6, 8080],
      ["https", 4, 8443],
      ["https", 6, 443],
    ])("curl over %s and IPv%d to port %d", async (scheme, family, port) => {
      const options = { address: SERVER[family] };
      expect(await visit(suite[sender], `${scheme}://www.${BLOCKED}:${port}/`, options)).toBe("reset");
      expect(await visit(suite[sender], `${scheme}://not${BLOCKED}:${port}/`, options)).toBe("served");
      expect(suite.web.requests()).toContain(`not${BLOCKED} /`);
      expect(suite.web.requests()).not.toContain(`www.${BLOCKED}`);
    });

    test("a TLS connection costs one packet, whatever it then carries", async () => {
      const { near, far } = await suite.lab.pair(suite[sender]);
      const hello = tlsHello(ALLOWED);
      near.send(hello);
      expect(await far.gather(hello.length)).toEqual(hello);
      await answer({ near, far });
      const upload = async () =>
        expect((await Promise.all([near.sendAll(Buffer.alloc(4_000_000)), far.gather(4_000_000)]))[1].length).toBe(
          4_000_000,
        );
      expect(await suite.router.countQueued(upload)).toBe(0);
      expect(
        await suite.lab.countQueuedOnce(suite[sender], () => visit(suite[sender], `https://${ALLOWED}/files/big`)),
      ).toBeLessThanOrEqual(1);
    });
  });

  test.each(["tls1", "tls1_1", "tls1_2", "tls1_3"])("openssl with %s", async (version) => {
    const handshake = (name) =>
      suite.client.run([
        "openssl",
        "s_client",
        "-brief",
        `-${version}`,
        "-cipher",
        "DEFAULT:@SECLEVEL=0",
        "-connect",
        `${SERVER[4]}:443`,
        "-servername",
        name,
      ]);
    expect((await handshake(ALLOWED)).stderr).toContain("CONNECTION ESTABLISHED");
    expect((await handshake(`${BLOCKED.toUpperCase()}.`)).stderr).toContain("errno=104");
  });

  test.each([4, 6])("a plain download over IPv%d queues none of its ACKs", async (family) => {
    const download = async () =>
      expect(await visit(suite.client, `http://${ALLOWED}/files/big`, { address: SERVER[family] })).toBe("served");
    expect(await suite.lab.countQueuedOnce(suite.client, download)).toBeLessThanOrEqual(1);
  });

  test("loopback is filtered too", async () => {
    await startWeb(suite.lab, { host: suite.router });
    expect(await visit(suite.router, `http://${BLOCKED}/`, { address: "127.0.0.1" })).toBe("reset");
    expect(await visit(suite.router, `https://${ALLOWED}/`, { address: "::1" })).toBe("served");
  });

  test("the router's own services are not filtered for its clients", async () => {
    expect(
      await suite.router.countQueued(async () =>
        expect(await visit(suite.client, `http://${BLOCKED}/`, { address: ROUTER[4] })).toBe("served"),
      ),
    ).toBe(0);
  });

  test("a later request for another host is read, also after a body of many 64 KiB packets", async () => {
    const { near, far } = await suite.lab.pair();
    const post = bytes(
      `POST / HTTP/1.1\r\nhOsT: ${ALLOWED}\r\nContent-Length: 3000000\r\n\r\n`,
      Buffer.alloc(3_000_000, httpRequest(BLOCKED)),
    );
    const [, received] = await Promise.all([near.sendAll(post), far.gather(post.length)]);
    expect(received.equals(post)).toBe(true);
    near.send(httpRequest(BLOCKED));
    expect(await near.receive()).toBe("ECONNRESET");
    expect(await far.receive()).toBe("ECONNRESET");
  });

  test.each([
    ["a browser's hello in two segments", (name) => split(tlsHello(name, { before: 1800 }), [1400])],
    ["a hello in small records, cut inside the name", (name) => split(tlsRecords(clientHello(name), 50), [3, 104])],
    ["a request head in pieces", (name) => split(httpRequest(name), [2, 19, 25])],
    [
      "a hello inside a CONNECT tunnel",
      (name) => [{ data: bytes(`CONNECT ${SERVER[4]}:443 HTTP/1.1\r\n\r\n`) }, { data: tlsHello(name) }],
    ],
  ])("%s", async (_title, build) => {
    for (const name of [ALLOWED, BLOCKED]) {
      const { near, far } = await suite.lab.pair();
      const pieces = build(name);
      for (const [index, { data }] of pieces.entries()) {
        near.send(data);
        if (name === BLOCKED && index === pieces.length - 1) expect(await near.receive()).toBe("ECONNRESET");
        else expect(await far.receive()).toEqual(data);
      }
      expect(await far.receive(name === BLOCKED ? undefined : 50)).toBe(name === BLOCKED ? "ECONNRESET" : "TIMEOUT");
    }
  });

  test("a hello whose first segment is lost, and comes after the second", async () => {
    await suite.router.nft(
      "table inet loss {\n chain in {\n type filter hook prerouting priority -500\n tcp dport 9000 meta length > 1000 drop\n }\n}\n",
    );
    const { near, far } = await suite.lab.pair();
    const pieces = split(tlsHello(BLOCKED, { before: 1400 }), [1200]);
    for (const { data } of pieces) near.send(data);
    await Bun.sleep(50);
    await suite.router.nft("delete table inet loss");
    expect(await near.receive()).toBe("ECONNRESET");
    expect(await far.receive()).toBe("ECONNRESET");
  });

  test("data in a SYN is read", async () => {
    suite.client.sysctl("net.ipv4.tcp_fastopen", 5);
    suite.server.sysctl("net.ipv4.tcp_fastopen", 0x202);
    using listener = suite.server.socket("tcp", SERVER[4]).set("fastOpen", 8).bind(SERVER[4], 9001).listen();
    const open = (name) => {
      const socket = suite.client.socket("tcp", SERVER[4]);
      expect(socket.send(tlsHello(name), [SERVER[4], 9001], MSG_FASTOPEN)).toBe(tlsHello(name).length);
      return socket;
    };
    expect(await open(BLOCKED).receive()).toBe("ECONNREFUSED");
    expect(await listener.wait("in", 100)).toBe(false);
    open(ALLOWED);
    using far = await listener.accept();
    expect(await far.receive()).toEqual(tlsHello(ALLOWED));
  });

  test("a protocol in which the server speaks first is let go at the client's second line", async () => {
    const { near, far } = await suite.lab.pair();
    const exchange = async (from, to, text) => {
      from.send(bytes(text));
      expect(String(await to.receive())).toBe(text);
    };
    expect(await suite.router.countQueued(() => exchange(far, near, "220 mail.example ESMTP\r\n"))).toBe(0);
    await exchange(near, far, `EHLO ${BLOCKED}\r\n`);
    await exchange(far, near, "250 mail.example\r\n");
    await exchange(near, far, "MAIL FROM:<a@b.example>\r\n");
    expect(await suite.router.countQueued(() => exchange(near, far, "RCPT TO:<c@d.example>\r\n"))).toBe(0);
  });

  test("an unknown protocol is let go when the server sends data, though the client says no more", async () => {
    const { near, far } = await suite.lab.pair();
    near.send(bytes("\0 send me the file"));
    await far.receive();
    far.send(Buffer.alloc(500));
    await near.receive();
    expect(await suite.router.countQueued(() => near.send(bytes("thanks")) && far.receive())).toBe(0);
  });

  test("a request whose first segment comes last stays watched after the server's answer", async () => {
    const { near, far } = await suite.lab.pair();
    const request = httpRequest(ALLOWED, `/${"x".repeat(1200)}`);
    {
      await using _ = await suite.router.ownersTable(
        "chain in {\ntype filter hook prerouting priority -500\nmeta length > 1000 drop\n}",
      );
      await suite.router.countQueued(() => split(request, [1220]).map(({ data }) => near.send(data)), 1);
    }
    expect(await far.gather(request.length)).toEqual(request);
    far.send(Buffer.alloc(500));
    await near.receive();
    near.send(httpRequest(BLOCKED));
    expect(await near.receive()).toBe("ECONNRESET");
  });

  test("ports that are used again get a verdict of their own", async () => {
    for (const name of [BLOCKED, ALLOWED, BLOCKED, ALLOWED, ALLOWED, BLOCKED]) {
      const { near, far } = await suite.lab.pair(suite.client, {
        port: 9002,
        prepare: (socket) => socket.bind("0.0.0.0", 45_000).set("linger", 1, 0),
      });
      near.send(tlsHello(name));
      expect(name === BLOCKED ? await near.receive() : await far.receive()).toEqual(
        name === BLOCKED ? "ECONNRESET" : tlsHello(name),
      );
      near.close();
      far.set("linger", 1, 0).close();
      await Bun.sleep(20);
    }
  });

  test("a segment that conntrack does not know is still read", async () => {
    const before = (await suite.daemon.status()).verdicts.http.blocked;
    suite.router.sysctl("net.netfilter.nf_conntrack_tcp_loose", 0);
    suite.client.socket("raw", SERVER[4]).send(tcpPacket(httpRequest(BLOCKED), { toPort: 80 }), [SERVER[4], 0]);
    expect((await suite.daemon.status()).verdicts.http.blocked).toBe(before + 1);
  });

  test("a hello past the limit passes, and is counted", async () => {
    const { near, far } = await suite.lab.pair();
    const hello = tlsRecords(clientHello(BLOCKED, { before: 65_000 }), 100);
    const [, received] = await Promise.all([near.sendAll(hello), far.gather(hello.length)]);
    expect(received.length).toBe(hello.length);
    expect((await suite.daemon.status()).oversize).toBe(1);
    await suite.daemon.says(/warning: oversize: 1 /);
  });

  test("blocks are logged, and nothing has gone wrong", async () => {
    expect(suite.daemon.output).toContain(`blocked http www.${BLOCKED} from 192.0.2.2: .${BLOCKED} in ads, line 2\n`);
    expect(await suite.daemon.status()).toMatchObject({
      state: "filtering",
      errors: 0,
      overflows: 0,
      queueDrops: 0,
      workerRestarts: 0,
    });
  });
});
