import { expect, test } from "bun:test";
import { appendFileSync, copyFileSync, mkdirSync } from "node:fs";
import { SERVER } from "../lab/lab.ts";
import { ALLOWED, BLOCKED, startResolver, startWeb, visit } from "../lab/servers.ts";
import { LAB, useLab } from "../lab/suite.ts";
import { describeWith } from "../support/needs.ts";
import { ENVIRONMENT, must, ROOT } from "../support/programs.ts";

const DOCKER = `${ROOT}/.cache/docker/usr`;
const env = { PATH: `${DOCKER}/sbin:${DOCKER}/bin:${ENVIRONMENT.PATH}` };
const config = (mode) => `[filter]
resolvers = ["${SERVER[4]}"]
[groups.build]
interfaces = ["docker0", "br-*"]
allow_only = ${mode}
[lists.needs]
source = "needs.txt"
action = "allow"
groups = ["build"]
`;

describeWith([...LAB, "vm", `${DOCKER}/sbin/dockerd`, "dnsmasq", "busybox"], "beside dockerd", () => {
  const docker = (...words) => must(["docker", ...words], { env });
  const suite = useLab(async ({ lab, router }) => {
    await must(["sh", "-ec", "mount -t cgroup2 none /sys/fs/cgroup; modprobe -a br_netfilter veth xt_addrtype"]);
    [, suite.resolver] = await Promise.all([startWeb(lab), startResolver(lab)]);
    suite.daemon = await suite.filter({ "config.toml": config('"learn"'), "needs.txt": "" });
    const engine = router.start(
      ["dockerd", "--storage-driver=vfs", "--data-root=/run/docker-data", `--dns=${SERVER[4]}`],
      { env },
    );
    await engine.says(/API listen on/, 0, 60_000);
    mkdirSync(lab.scratch.file("image"));
    copyFileSync(Bun.which("busybox"), lab.scratch.file("image/busybox"));
    await must(["sh", "-c", `tar -C ${lab.scratch.file("image")} -c . | docker import - job`], { env });
  });
  /** Whether each command succeeds in a new container. */
  const attempt = async (network, ...commands) => {
    const script = commands.map((command) => `/busybox ${command} >/dev/null 2>&1 && echo true || echo false`);
    const output = await docker("run", "--rm", `--network=${network}`, "job", "/busybox", "sh", "-c", script.join(";"));
    return output.trim().split("\n").map(JSON.parse);
  };
  const get = (host) => `wget -qO- http://${host}/`;

  test("while its group learns, a container is refused only what is listed", async () => {
    expect(await attempt("bridge", get(ALLOWED), get(BLOCKED))).toEqual([true, false]);
  });

  test("the learned list lets its job through and nothing else, also on a network that is made later", async () => {
    const { daemon, resolver, router } = suite;
    const { stdout } = await daemon.cli("learn", "--group", "build");
    expect(stdout.match(/^\w.*/gm)).toEqual([ALLOWED]);
    appendFileSync(daemon.scratch.file("needs.txt"), stdout);
    daemon.scratch.write("config.toml", config("true"));
    await daemon.reload();
    await docker("network", "create", "later");
    const others = [get("video.example"), get(SERVER[4]), `ping -c1 -W1 ${SERVER[4]}`];
    for (const network of ["bridge", "later"])
      expect([network, ...(await attempt(network, get(ALLOWED), ...others))]).toEqual([
        network,
        true,
        false,
        false,
        false,
      ]);
    expect(resolver.output).not.toContain("video.example");
    expect(await visit(router, "http://video.example/")).toBe("served");
  });
});
