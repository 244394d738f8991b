import { afterAll, beforeAll, expect, test } from "bun:test";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { gzipSync } from "node:zlib";
import { loadConfig } from "../../src/config/config.ts";
import { findSources } from "../../src/lists/sources.ts";
import { nextAttemptIn, updateSubscription } from "../../src/lists/subscription.ts";
import { certificate } from "../lab/servers.ts";
import { describeWith } from "../support/needs.ts";
import { BINARY, ENVIRONMENT, must, run, Scratch, until } from "../support/programs.ts";

test("refreshes are spread, and retries back off up to an hour or the refresh", () => {
  const day = { refresh: 86_400_000 };
  expect([0, 1].map((random) => Math.round(nextAttemptIn(day, 0, random)))).toEqual([77_760_000, 95_040_000]);
  expect([1, 2, 3, 50].map((failures) => nextAttemptIn(day, failures, 0.5))).toEqual([5000, 10_000, 20_000, 3_600_000]);
  expect(nextAttemptIn({ refresh: 60_000 }, 50, 0.5)).toBe(60_000);
});

describeWith(["binary", "root", "openssl", "script"], "subscriptions", () => {
  const origin = { requests: [], open: 0 };
  const server = createServer((request, response) => {
    origin.requests.push(request.headers);
    origin.handle(response, request);
  }).on("connection", (socket) => {
    origin.open++;
    socket.on("close", () => origin.open--);
  });
  beforeAll(() => new Promise((resolve) => server.listen(0, "127.0.0.1", resolve)));
  afterAll(() => server.close());

  const serve =
    (body, headers = {}, status = 200) =>
    (response) =>
      response.writeHead(status, headers).end(body);
  const endless = (chunk, pause) => (response) => {
    const timer = setInterval(() => response.write(chunk), pause);
    response.on("close", () => clearInterval(timer));
  };
  const subscribe = () =>
    new Scratch({
      "config.toml": `[lists.ads]\nsource = "http://127.0.0.1:${server.address().port}/ads?token=secret"\nmax_size = "1MB"\ntimeout = "1s"\n`,
    });
  const update = (files, handle) => {
    origin.handle = handle;
    return files.cli(["update"]);
  };
  const isBlocked = async (files, name) => (await files.cli(["check", name])).code === 1;
  const stored = (files) => readdirSync(files.file("state/lists")).filter((name) => /\.gz/.test(name));

  test("a list is fetched, asked for conditionally, and replaced when it changes", async () => {
    using files = subscribe();
    expect((await files.cli(["lists"])).stdout).toContain("never downloaded");
    const validators = { etag: '"one"', "last-modified": "Thu, 01 Jan 2026 00:00:00 GMT" };
    expect(await update(files, serve("first.example\n", validators))).toMatchObject({
      code: 0,
      stdout: "ads: updated\n",
      stderr: "",
    });
    expect((await update(files, serve("", {}, 304))).stdout).toBe("ads: unchanged\n");
    expect(origin.requests.at(-1)).toMatchObject({
      "if-none-match": '"one"',
      "if-modified-since": validators["last-modified"],
    });
    expect((await update(files, serve("first.example\n"))).stdout).toBe("ads: unchanged\n");
    await update(files, serve("second.example\n", validators));
    expect([await isBlocked(files, "first.example"), await isBlocked(files, "second.example")]).toEqual([false, true]);
    expect((await files.cli(["lists", "--json"])).stdout).not.toContain("secret");

    writeFileSync(files.file(`state/lists/${stored(files)[0]}`), gzipSync("second.example\n").subarray(0, 20));
    expect((await files.cli(["lists"])).stdout).toContain("its stored copy is unusable");
    await update(files, serve("second.example\n", validators));
    expect([origin.requests.at(-1)["if-none-match"], await isBlocked(files, "second.example")]).toEqual([
      undefined,
      true,
    ]);
  });

  test.each([
    ["gzip on the wire", serve(gzipSync("a.example"), { "content-encoding": "gzip" })],
    ["a gzip file, compressed again", serve(gzipSync(gzipSync("a.example")), { "content-encoding": "gzip" })],
    [
      "a redirect",
      (response, { url }) =>
        url === "/moved" ? response.end("a.example") : response.writeHead(302, { location: "/moved" }).end(),
    ],
  ])("%s", async (_title, handle) => {
    using files = subscribe();
    await update(files, handle);
    expect(await isBlocked(files, "a.example")).toBe(true);
  });

  test.each([
    ["a failure", serve("new.example", {}, 503), "status 503"],
    ["an empty answer", serve(""), "holds no rules"],
    ["an error in words", serve("404: Not Found"), "holds no rules"],
    ["an HTML page after a server's warning", serve("Notice: oops\nnew.example\n<!DOCTYPE html>\n"), "HTML page"],
    ["prose with a name in it", serve("We have moved.\nFind us at\nnew.example\n"), "it is no list"],
    ["an HTML page", serve("<html>\nnew.example\n"), "HTML page"],
    [
      "a cut-off body",
      (response) => response.writeHead(200, { "content-length": 999 }).write("new.example\n", () => response.destroy()),
      "download failed",
    ],
    ["cut-off chunks", (response) => response.write("new.example\n", () => response.destroy()), "download failed"],
    ["cut-off gzip", serve(gzipSync("new.example\n".repeat(99)).subarray(0, -9)), "cut off"],
    ["a gzip bomb", serve(gzipSync("new.example\n".repeat(2_000_000))), "larger than the limit of 1.0 MB"],
    ["a body without end", endless("new.example\n".repeat(20_000), 1), "larger than the limit"],
    ["a trickle", endless("new.example\n", 50), "longer than the limit of 1s"],
    ["silence", () => {}, "longer than the limit of 1s"],
    ["a loop of redirects", serve("", { location: "/" }, 301), "more than 5 times"],
    ["a redirect to a file", serve("", { location: "file:///etc/hosts" }, 301), "redirects from http: to file:"],
  ])("%s never replaces the good copy, and shows in lists", async (_title, handle, cause) => {
    using files = subscribe();
    await update(files, serve("old.example\n"));
    expect(await update(files, handle)).toMatchObject({ code: 2, stderr: expect.stringContaining(cause) });
    expect((await files.cli(["lists", "--json"])).rows()).toMatchObject([
      { rules: 1, error: expect.stringContaining(cause) },
    ]);
    expect([await isBlocked(files, "old.example"), stored(files).length]).toEqual([true, 1]);
  });

  test("a damaged record does not stop the updates", async () => {
    using files = subscribe();
    await update(files, serve("first.example\n"));
    files.write(`state/lists/${stored(files)[0].replace(/gz$/, "json")}`, '{"version":');
    expect(await update(files, serve("second.example\n"))).toMatchObject({ code: 0, stdout: "ads: updated\n" });
  });

  test("a transfer past its limit is cancelled, while the process lives on", async () => {
    using files = subscribe();
    for (origin.handle of [endless("new.example\n".repeat(20_000), 1), endless("x", 50)]) {
      const [source] = findSources(loadConfig(files.paths), files.paths, []);
      expect(await updateSubscription(source, { beforeHost: async () => {} }).catch(String)).toContain(
        "than the limit",
      );
      await until("the connection to close", () => origin.open === 0);
    }
  });

  test("a kill in mid-write and a full disk leave the good copy", async () => {
    using files = subscribe();
    files.write("state/.keep", "");
    await must(["mount", "-t", "tmpfs", "-o", "size=128k", "small", files.file("state")]);
    try {
      await update(files, serve("old.example\n"));
      origin.handle = endless("new.example\n", 10);
      const child = Bun.spawn([BINARY, "update", ...files.flags], { env: ENVIRONMENT });
      await until("the temporary file", () => stored(files).length === 2);
      child.kill("SIGKILL");
      await child.exited;
      expect(await isBlocked(files, "old.example")).toBe(true);

      const large = Array.from({ length: 20_000 }, () => `${crypto.randomUUID()}.example\n`).join("");
      expect((await update(files, serve(large))).stderr).toContain("the disk is full");
      expect((await files.cli(["lists"])).stdout).toMatch(/1 rule, .*the disk is full/);
      expect((await update(files, serve("new.example"))).code).toBe(0);
    } finally {
      await must(["umount", files.file("state")]);
    }
  });

  test("a terminal sees progress", async () => {
    using files = subscribe();
    origin.handle = serve("a.example\n", { "content-length": 10 });
    expect((await run(["script", "-qec", [BINARY, "update", ...files.flags].join(" "), "/dev/null"])).stdout).toContain(
      "ads: 1 kB of 1 kB",
    );
  });

  const TEN = Array.from({ length: 10 }, (_, index) => `||n${index}.example^\n`).join("");

  test.each([
    ["||n0.example^\n", "it has 1 rule, and the last copy has 10"],
    ...["com", "co.za", "github.io"].map((suffix) => [`${TEN}*.${suffix}^\n`, `public suffix: .${suffix}.`]),
    [`${TEN}/\\.(net|org)$/\n`, "public suffix: .net, .org."],
  ])("a suspect download (%#) is held back until --force", async (body, reason) => {
    using files = subscribe();
    await update(files, serve(TEN));
    const rules = async () => (await files.cli(["lists", "--json"])).rows()[0];
    expect(await update(files, serve(body))).toMatchObject({ code: 2, stderr: expect.stringContaining(reason) });
    expect(await rules()).toMatchObject({ rules: 10, error: expect.stringContaining("update --force ads") });
    expect((await files.cli(["update", "--force"])).stdout).toBe("ads: updated\n");
    expect((await rules()).error).toBeUndefined();
    expect((await update(files, serve(`${body}||more.example^\n`))).stdout).toBe("ads: updated\n");
  });

  test("a first download may block a small suffix, but not .com; one site under a suffix is never suspect", async () => {
    using files = subscribe();
    expect((await update(files, serve("*.com\n"))).stderr).toContain("held back");
    expect((await update(files, serve("*.zip\n"))).code).toBe(0);
    expect((await update(files, serve("*.zip\na.github.io\nec2-1.compute-1.amazonaws.com\n*.invalid\n"))).code).toBe(0);
  });

  test("update names what it does not read, also with --force, and warns of a list that is mostly skipped", async () => {
    using files = subscribe();
    origin.handle = serve('{"a": 1}');
    expect(await files.cli(["update", "--force"])).toMatchObject({ code: 2, stderr: expect.stringContaining("JSON") });
    expect(await update(files, serve("||a.example^\n||b.example/1\n||b.example/2\n"))).toMatchObject({
      code: 0,
      stderr: expect.stringContaining("most of it is not used"),
    });
  });

  test("HTTPS is verified, also against the system's certificates", async () => {
    using files = new Scratch();
    const { key, cert } = await certificate({ scratch: files });
    using secure = Bun.serve({
      hostname: "127.0.0.1",
      port: 0,
      tls: { key: readFileSync(key), cert: readFileSync(cert) },
      fetch: () => new Response("a.example"),
    });
    files.write("config.toml", `[lists.ads]\nsource = "${secure.url}"\n`);
    expect((await files.cli(["update"])).stderr).toMatch(/self.signed certificate/);
    expect((await files.cli(["update"], { env: { NODE_EXTRA_CA_CERTS: cert } })).stdout).toBe("ads: updated\n");

    const trusting = [
      "unshare",
      "-m",
      "sh",
      "-ec",
      `mount --bind ${cert} /etc/ssl/certs/ca-certificates.crt; exec "$@"`,
      "-",
    ];
    expect(await must([...trusting, BINARY, "update", ...files.flags])).toBe("ads: unchanged\n");
  });
});
