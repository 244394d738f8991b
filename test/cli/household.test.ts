import { expect, test } from "bun:test";
import { describeWith } from "../support/needs.ts";
import { Scratch } from "../support/programs.ts";

const FILES = {
  "config.toml": `[devices.names]
"02:00:00:00:00:07" = "Tablet"
[groups.kids]
clients = ["Tablet"]
offline = "bedtime"
safe_search = true
[groups.build]
users = [1234]
allow_only = true
[lists.video]
source = "acl/video.acl"
groups = ["kids"]
schedule = ["morning", "evening"]
[lists.games]
services = ["chess"]
[lists.needs]
source = "needs.txt"
action = "allow"
groups = ["build"]
[services.chess]
domains = ["chess.example", "=cdn.example"]
[schedules.bedtime]
from = 21:00
to = "07:00"
[schedules.morning]
from = "08:00"
to = "09:00"
[schedules.evening]
days = ["fri"]
from = "18:00"
to = "19:00"
`,
  "acl/video.acl": ".video.example\n",
  "needs.txt": "git.example:22\nstorage.example\n",
};

describeWith(["binary"], "a household's rules, without a daemon", () => {
  test.each([
    ["video.example", "Tablet", "08:30", /blocked.*\n.*group kids.*schedule morning is in force/s],
    ["video.example", "kids", "fri 18:30", /blocked.*schedule evening is in force/s],
    ["video.example", "tablet", "sat 18:30", /allowed.*schedule morning or evening is not in force/s],
    ["news.example", "02:00:00:00:00:07", "22:00", /blocked.*group kids is offline during schedule bedtime/s],
    ["www.google.de", "kids", "12:00", /allowed.*SafeSearch answers with the address of forcesafesearch/s],
    ["www.chess.example", "192.0.2.9", "12:00", /blocked.*chess.*games/],
    ["cdn.example", "192.0.2.9", "12:00", /blocked/],
    ["other.cdn.example", "192.0.2.9", "12:00", /allowed/],
    ["news.example", "build", "12:00", /blocked.*no rule allows it/],
    ["git.example:22", "build", "12:00", /allowed.*git.example:22/],
    ["git.example:23", "build", "12:00", /blocked/],
    ["storage.example", "build", "12:00", /allowed.*only at an address that a trusted resolver gave/s],
  ])("check %s --client %s --at %s", async (name, client, time, expected) => {
    using files = new Scratch(FILES);
    expect(
      (await files.cli(["check", name, "--client", client, "--at", time], { env: { TZ: "Asia/Tokyo" } })).stdout,
    ).toMatch(expected);
  });

  test.each([
    [["unblock", "a.example"], /forget|allow/, /"block"/],
    [["start"], /systemctl|service|blockdomainsctl|"run"/, /scan/],
    [["check", "a.example", "--group", "kids"], /--client/, /--json/],
    [["offline", "Tablte"], /Did you mean "Tablet"/, /kids/],
    [["block", "youtube"], /--service/, /unexpected/],
    [["block", "--service", "yuotube"], /Did you mean "youtube"/, /tiktok/],
    [["pause", "1h", "--list", "youtube"], /allow --service youtube/, /Did you mean/],
    [["allow", "a.example", "--group", "Tablet"], /It is a device, in group kids/, /Did you mean/],
    [["enable", "video"], /in force already, for.* kids/, /enabled/],
  ])("%j is refused with a hint that points the right way", async (words, right, wrong) => {
    using files = new Scratch(FILES);
    const { code, stderr } = await files.cli(words);
    expect([code, stderr]).toEqual([2, expect.stringMatching(right)]);
    expect(stderr).not.toMatch(wrong);
  });

  test("allowing a service lifts the lists that block all of it, and no narrower rule", async () => {
    using files = new Scratch({
      "blocked/a-social.txt": "0.0.0.0 www.tumblr.com api.tumblr.com\n",
      "blocked/b-video.txt": "||tumblr.com^\n",
      "blocked/c-adult.txt": "||nsfw.tumblr.com^\n/^xxx/\n",
    });
    await files.cli(["allow", "--service", "tumblr", "--for", "1h"]);
    const names = ["www", "api", "cats", "nsfw", "xxx1"].map((label) => `${label}.tumblr.com`);
    expect((await files.cli(["check", "--json", ...names])).rows().map(({ list }) => list)).toEqual([
      "(own)",
      "(own)",
      "(own)",
      "c-adult",
      "c-adult",
    ]);
  });

  test("a rule for a while covers the lasting one, for its group alone, until it ends", async () => {
    using files = new Scratch({ "config.toml": '[groups.kids]\nclients = ["192.0.2.7"]\n' });
    await files.cli(["block", "a.example"]);
    await files.cli(["allow", "a.example", "--group", "kids", "--for", "1h"]);
    const later = new Date(Date.now() + 3_700_000).toISOString();
    const codes = [["--client", "kids"], [], ["--client", "kids", "--at", later]].map(
      async (flags) => (await files.cli(["check", "a.example", ...flags])).code,
    );
    expect(await Promise.all(codes)).toEqual([0, 1, 1]);
  });
});
