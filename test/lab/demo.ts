import { Scratch } from "../support/programs.ts";
import { Lab, SERVER } from "./lab.ts";
import { inNamespace } from "./socket.ts";

await using lab = await Lab.create();
using files = new Scratch({ "my.acl": ".blocked.example\n" });
const answer = ({ headers }) => new Response(`Hello from ${headers.get("host")}.\n`);
using _ = inNamespace(lab.server.name, () => Bun.serve({ hostname: SERVER[4], port: 80, fetch: answer }));

console.log("A client, a router and a server, each in a network namespace of its own.\n");
console.log("router$ echo .blocked.example > my.acl\nrouter$ blockdomains run my.acl");
await using filter = await lab.router.filter(files, ["my.acl"]);
console.log(filter.output);

const codes = [];
for (const name of ["allowed.example", "www.blocked.example"]) {
  const { code, stdout, stderr } = await lab.client.run([
    "curl",
    "-sS",
    "--max-time",
    "5",
    "--resolve",
    `${name}:80:${SERVER[4]}`,
    `http://${name}/`,
  ]);
  console.log(`client$ curl http://${name}/\n${stdout}${stderr}`);
  codes.push(code);
}
console.log(`router$ blockdomains log\n${(await filter.cli("log")).stdout}`);
const CURL_RESET = 56;
process.exitCode = codes[0] === 0 && codes[1] === CURL_RESET ? 0 : 1;
