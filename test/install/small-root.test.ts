import { expect, test } from "bun:test";
import { appendFileSync, copyFileSync, mkdirSync, rmSync, statSync } from "node:fs";
import { describeWith } from "../support/needs.ts";
import { BINARY, must, run, Scratch, until } from "../support/programs.ts";

/** An installation on a file system with room for one executable and a half, and a newer executable elsewhere. */
async function installOnSmallRoot() {
  const files = new Scratch();
  const [root, newer] = [files.file("root"), files.file("it's newer")];
  mkdirSync(root);
  await must(["mount", "-t", "tmpfs", "-o", `size=${Math.round(1.5 * statSync(BINARY).size)}`, "root", root]);
  const install = (from) => [from, "install", "--root", root, "--init", "openwrt"];
  await must(install(BINARY));
  copyFileSync(BINARY, newer);
  appendFileSync(newer, "newer");
  const installed = `${root}/usr/sbin/blockdomains`;
  return {
    root,
    newer,
    installed,
    install,
    holds: async (other) => (await run(["cmp", installed, other])).code === 0,
    async [Symbol.asyncDispose]() {
      await must(["umount", root]);
      files[Symbol.dispose]();
    },
  };
}

describeWith(["root", "binary", "strace"], "an upgrade with no room for two executables", () => {
  test("changes nothing while another process runs the old one, and works once that has ended", async () => {
    await using system = await installOnSmallRoot();
    const user = Bun.spawn([system.installed, "check", "-"], { stdin: "pipe", stderr: "ignore" });
    await until("it to run", () => statSync(`/proc/${user.pid}/exe`).ino === statSync(system.installed).ino);
    const refused = await run(system.install(system.newer));
    user.kill();
    await user.exited;
    expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining(`process ${user.pid} runs the old one`) });
    expect(await system.holds(BINARY)).toBe(true);
    await must(system.install(system.newer));
    expect(await system.holds(system.newer)).toBe(true);
  });

  test("leaves a working command if it is killed, or an instruction if the copy is gone too", async () => {
    await using system = await installOnSmallRoot();
    const killAtCopy = ["strace", "-f", "-o", "/dev/null", "-e", "inject=copy_file_range,sendfile:signal=KILL"];
    await run([...killAtCopy, ...system.install(system.newer)]);
    expect(statSync(system.installed).size).toBeLessThan(1000);
    expect(await must([system.installed, "--version"])).toStartWith("blockdomains ");
    expect((await run([`${system.installed}ctl`, "status", "--run-dir", system.root])).code).toBe(3);
    rmSync(system.newer);
    expect(await run([system.installed, "--version"])).toMatchObject({
      code: 126,
      stderr: expect.stringContaining('run it with "install"'),
    });
    await must(system.install(BINARY));
    expect(await system.holds(BINARY)).toBe(true);
  });
});
