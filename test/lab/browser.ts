// Headless Chromium in a host of the lab, driven through its DevTools protocol over a pipe.
import { spawn } from "node:child_process";
import { ENVIRONMENT, Scratch, until } from "../support/programs.ts";

const QUIET = [
  "--headless",
  "--disable-gpu",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--no-proxy-server",
];

export class Browser {
  events = [];
  waiting = new Map();
  lastId = 0;
  profile = new Scratch();

  static async open(host, flags = []) {
    const browser = new Browser();
    const sandbox = process.getuid() === 0 ? ["--no-sandbox"] : [];
    const [program, ...words] = host.wrap([
      "chromium",
      ...QUIET,
      ...sandbox,
      "--remote-debugging-pipe",
      `--user-data-dir=${browser.profile.path}`,
      ...flags,
    ]);
    browser.child = spawn(program, words, { stdio: ["ignore", "ignore", "ignore", "pipe", "pipe"], env: ENVIRONMENT });
    browser.exited = new Promise((resolve) => browser.child.on("exit", resolve));
    let rest = "";
    browser.child.stdio[4].setEncoding("utf8").on("data", (text) => {
      const messages = (rest + text).split("\0");
      rest = messages.pop();
      for (const message of messages.map((each) => JSON.parse(each)))
        (browser.waiting.get(message.id) ?? ((event) => browser.events.push(event)))(message);
    });
    const { targetId } = await browser.send("Target.createTarget", { url: "about:blank" });
    browser.sessionId = (await browser.send("Target.attachToTarget", { targetId, flatten: true })).sessionId;
    for (const domain of ["Page", "Network", "Runtime", "Log"]) await browser.send(`${domain}.enable`);
    await browser.send("Emulation.setFocusEmulationEnabled", { enabled: true });
    return browser;
  }

  async send(method, params = {}) {
    const id = ++this.lastId;
    const answer = new Promise((resolve) => this.waiting.set(id, resolve));
    this.child.stdio[3].write(`${JSON.stringify({ id, method, params, sessionId: this.sessionId })}\0`);
    const { result, error } = await answer;
    if (error) throw new Error(`${method}: ${error.message}`);
    return result;
  }

  /** Returns the network error, if there is one. */
  async visit(url) {
    const from = this.events.length;
    const { errorText } = await this.send("Page.navigate", { url });
    await until(
      "the page to load",
      () => errorText || this.events.slice(from).some(({ method }) => method === "Page.loadEventFired"),
    );
    return errorText;
  }

  async evaluate(expression) {
    const { result, exceptionDetails } = await this.send("Runtime.evaluate", {
      expression,
      returnByValue: true,
      awaitPromise: true,
    });
    if (exceptionDetails) throw new Error(`${expression}: ${exceptionDetails.exception?.description}`);
    return result.value;
  }

  waitFor(expression) {
    return until(expression, () => this.evaluate(`Boolean(${expression})`));
  }

  type(text) {
    return this.send("Input.insertText", { text });
  }

  async press(key) {
    const details = { key, code: key, windowsVirtualKeyCode: { Tab: 9, Enter: 13 }[key] };
    await this.send("Input.dispatchKeyEvent", {
      type: "keyDown",
      text: key === "Enter" ? "\r" : undefined,
      ...details,
    });
    await this.send("Input.dispatchKeyEvent", { type: "keyUp", ...details });
  }

  async [Symbol.asyncDispose]() {
    this.child.stdio[3].write(`${JSON.stringify({ id: 0, method: "Browser.close" })}\0`);
    if ((await Promise.race([this.exited, Bun.sleep(5000).then(() => "stuck")])) === "stuck")
      this.child.kill("SIGKILL");
    await Bun.sleep(100);
    this.profile[Symbol.dispose]();
  }
}
