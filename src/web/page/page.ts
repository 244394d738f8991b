// Names come from the network, so text reaches the document only as text nodes.
import type { LogEntry, Status } from "../../daemon-status.ts";
import type { ListReport } from "../../lists/list-report.ts";
import type { Explanation } from "../../rules/explain.ts";
import type { Overview } from "../api.ts";

type Verb = "allow" | "block" | "forget";

interface Row {
  node: HTMLElement;
  count: number;
  button: HTMLButtonElement;
  label: string;
  verb: Verb;
  entry: LogEntry;
}

const POLL_INTERVAL = 1500;
const MAX_ROWS = 100;
const PERIOD_MINUTES = 10;
const MIN_PERIODS = 18;

const byId = (id: string): HTMLElement => document.getElementById(id) as HTMLElement;
const field = (id: string): HTMLInputElement => byId(id) as HTMLInputElement;
const number = (value: number): string => value.toLocaleString();
const clock = (time: string): string => new Date(time).toLocaleTimeString();
const seen = {
  pid: undefined as number | undefined,
  since: 0,
  waiting: [] as LogEntry[],
  rows: new Map<string, Row>(),
  drawn: new Map<string, string>(),
};

function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Leaves the children alone while `data` is the same, so that focus and selection survive a poll. */
function draw<Item>(id: string, data: Item[], make: (item: Item, index: number) => Node | string): void {
  const key = JSON.stringify(data);
  if (seen.drawn.get(id) === key) return;
  seen.drawn.set(id, key);
  byId(id).replaceChildren(...data.map(make));
}

function notify(text: string): void {
  byId("notice").textContent = text;
  byId("notice").hidden = text === "";
}

function showSignedIn(signedIn: boolean): void {
  const changed = byId("login").hidden !== signedIn;
  byId("login").hidden = signedIn;
  byId("dashboard").hidden = byId("logout").hidden = !signedIn;
  if (!signedIn) draw("state", [], String);
  if (changed) byId(signedIn ? "why-name" : "password").focus();
}

async function call<Answer>(route: string, body: object = {}): Promise<Answer> {
  const response = await fetch(`/api/${route}`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(body),
  });
  const answer: Answer & { error?: string } = await response.json();
  if (response.status === 401) showSignedIn(false);
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/** An event handler that shows what goes wrong, and then the new state. */
function action(work: () => Promise<unknown>): (event: Event) => Promise<void> {
  return async (event) => {
    event.preventDefault();
    try {
      await work();
      notify("");
      await refresh();
    } catch (error) {
      notify((error as Error).message);
    }
  };
}

function nameButton(label: string, name: string, verb: Verb, after: () => unknown = () => {}): HTMLButtonElement {
  const change = () => call("name", { name, action: verb }).then(after);
  return element("button", { type: "button", ariaLabel: `${label} ${name}`, onclick: action(change) }, label);
}

function age(seconds: number): string {
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

function reasonOf({ rule, list, line, alias }: Pick<LogEntry, "rule" | "list" | "line" | "alias">): string | undefined {
  if (rule === undefined) return undefined;
  return `${alias ? `CNAME ${alias}, ` : ""}${list === "(own)" ? "your own rule" : `${rule} in ${list}, line ${line}`}`;
}

async function explain(): Promise<void> {
  const answer = await call<Explanation>("check", {
    name: field("why-name").value,
    client: field("why-client").value.trim() || undefined,
  });
  const details = [reasonOf(answer) ?? (answer.notes ? [] : "No rule covers it."), answer.notes ?? []].flat();
  const text = element(
    "span",
    {},
    `${answer.name} is `,
    element("strong", { className: answer.verdict }, answer.verdict),
    ...details.map((line) => element("small", {}, line)),
  );
  const [label, verb]: [string, Verb] = answer.verdict === "blocked" ? ["Allow", "allow"] : ["Block", "block"];
  const again = () => explain().then(() => byId("answer").querySelector("button")?.focus());
  byId("answer").replaceChildren(element("p", { className: "row" }, text, nameButton(label, answer.name, verb, again)));
}

/** A device that retries keeps one row, with a count. */
function addRow(entry: LogEntry): void {
  const key = JSON.stringify([entry.name, entry.client, entry.verdict]);
  const earlier = seen.rows.get(key);
  const count = (earlier?.count ?? 0) + 1;
  const blocked = entry.verdict === "blocked";
  const what = entry.cut ? "cut" : entry.observed && blocked ? "would block" : entry.verdict;
  const facts = [
    clock(entry.time),
    entry.device ?? entry.client,
    entry.protocol,
    reasonOf(entry),
    count > 1 && `${number(count)} times`,
  ];
  const text = element(
    "span",
    {},
    element("span", { className: entry.verdict }, what),
    " ",
    element("strong", {}, entry.name),
    element("small", {}, facts.filter(Boolean).join(" · ")),
  );
  const [label, verb]: [string, Verb] = blocked ? ["Allow", "allow"] : ["Block", "block"];
  const button = nameButton(label, entry.name, verb);
  const node = element("li", {}, text, button);
  earlier?.node.remove();
  seen.rows.delete(key);
  seen.rows.set(key, { node, count, button, label, verb, entry });
  byId("log").prepend(node);
  for (const [oldKey, row] of [...seen.rows].slice(0, -MAX_ROWS)) {
    row.node.remove();
    seen.rows.delete(oldKey);
  }
}

/** New rows wait while a pointer or the keyboard is in the log, or a press could allow the wrong name. */
function drawLog(entries: LogEntry[], ownNames: Overview["ownNames"]): void {
  const log = byId("log");
  const held =
    seen.rows.size > 0 &&
    (log.querySelector(":focus-visible") !== null || (matchMedia("(hover: hover)").matches && log.matches(":hover")));
  seen.waiting = [...seen.waiting, ...entries].slice(-2 * MAX_ROWS);
  if (!held) for (const entry of seen.waiting.splice(0)) addRow(entry);
  byId("log-held").hidden = seen.waiting.length === 0;
  const own = new Map(ownNames.map(({ name, action: verb }) => [name, verb]));
  for (const { button, label, verb, entry } of seen.rows.values()) {
    const { name } = entry;
    const done = own.get(name) === verb;
    button.textContent = done ? `${label}ed` : label;
    button.ariaLabel = `${button.textContent} ${name}`;
    button.ariaDisabled = String(done);
  }
  const clients = new Map([...seen.rows.values()].map(({ entry }) => [entry.client, entry.device ?? ""]));
  draw("clients", [...clients].sort(), ([client, device]) => new Option(device, client));
}

function drawChart(allBlocks: number[], uptime: number): void {
  const blocks = allBlocks.slice(-Math.max(MIN_PERIODS, Math.ceil(uptime / 60 / PERIOD_MINUTES)));
  const peak = Math.max(1, ...blocks);
  const span = age(60 * PERIOD_MINUTES * blocks.length);
  byId("chart").setAttribute("viewBox", `0 0 ${blocks.length} 100`);
  draw("chart", blocks, (count, index) => {
    const bar = document.createElementNS("http://www.w3.org/2000/svg", "rect");
    const height = count === 0 ? 0 : Math.max(2, (100 * count) / peak);
    for (const [name, value] of Object.entries({ x: index + 0.1, y: 100 - height, width: 0.8, height }))
      bar.setAttribute(name, String(value));
    return bar;
  });
  byId("total").textContent = `${number(blocks.reduce((sum, count) => sum + count))} in the last ${span}`;
  byId("chart-start").textContent = `${span} ago`;
  byId("chart-peak").textContent = `at most ${number(Math.max(...blocks))} in ${PERIOD_MINUTES} min`;
}

function describeList({
  name,
  rules,
  skipped,
  format,
  action: role,
  groups,
  schedule,
  age: seconds,
  error,
  warnings,
}: ListReport): { name: string; facts: string; troubles: string[] } {
  const facts = [
    `${number(rules)} rule${rules === 1 ? "" : "s"}`,
    skipped > 0 && `${number(skipped)} skipped`,
    format,
    role === "allow" && "allows",
    groups && `for ${groups.join(", ")}`,
    schedule && `during ${schedule}`,
    seconds !== undefined && `${age(seconds)} old`,
  ];
  return {
    name,
    facts: facts.filter(Boolean).join(" · "),
    troubles: [...(error ? [`The last update failed: ${error}`] : []), ...warnings],
  };
}

function drawStatus({ state, problems, warnings, groups, pauses, lists }: Status): void {
  byId("state").className = state;
  draw("state", [state[0].toUpperCase() + state.slice(1)], String);
  const general = warnings.filter(
    (warning) => !lists.some((list) => list.warnings.some((own) => warning.endsWith(own))),
  );
  draw("problems", [...problems, ...general], (text) => element("li", {}, text));
  draw("pause-group", ["", ...groups], (group) => new Option(group || "Everyone", group));
  byId("paused").hidden = pauses.length === 0;
  byId("pauses").textContent = pauses
    .map(({ group, until }) => `Paused for ${group ?? "everyone"} until ${clock(until)}.`)
    .join(" ");
  draw("lists", lists.map(describeList), ({ name, facts, troubles }) => {
    const notes = troubles.map((text) => element("small", { className: "failing" }, text));
    const health = element(
      "span",
      { className: notes.length > 0 ? "failing" : "filtering" },
      notes.length > 0 ? "Trouble" : "Healthy",
    );
    return element(
      "li",
      {},
      element("span", {}, element("strong", {}, name), element("small", {}, facts), ...notes),
      health,
    );
  });
}

async function refresh(): Promise<void> {
  const { status, entries, activity, ownNames } = await call<Overview>("overview", {
    since: seen.since,
    pid: seen.pid,
  });
  if (status.pid !== seen.pid) Object.assign(seen, { pid: status.pid, since: 0 });
  const fresh = entries.filter(({ id }) => id > seen.since);
  seen.since = fresh.at(-1)?.id ?? seen.since;
  showSignedIn(true);
  drawStatus(status);
  drawLog(fresh, ownNames);
  drawChart(activity.blocks, status.uptime);
  const tally = ([name, count]: [string, number]): Node =>
    element("li", {}, element("span", {}, name), element("span", {}, number(count)));
  draw("top-names", activity.names, tally);
  draw("top-devices", activity.devices, tally);
  draw("own", ownNames.toReversed(), ({ name, action: verb }) => {
    return element(
      "li",
      {},
      element("span", {}, element("span", { className: `${verb}ed` }, `${verb}ed`), ` ${name}`),
      nameButton("Forget", name, "forget"),
    );
  });
}

async function poll(): Promise<void> {
  const unreachable = "The daemon does not answer.";
  try {
    if (!document.hidden && byId("login").hidden) await refresh();
    if (byId("notice").textContent === unreachable) notify("");
  } catch (error) {
    notify(error instanceof TypeError ? unreachable : (error as Error).message);
    draw("state", [], String);
  }
  setTimeout(poll, POLL_INTERVAL);
}

byId("login").onsubmit = action(async () => {
  await call("login", { password: field("password").value });
  field("password").value = "";
});
byId("logout").onclick = action(() => call("logout"));
byId("why").onsubmit = action(explain);
byId("pause").onsubmit = action(() =>
  call("pause", { duration: field("pause-duration").value, group: field("pause-group").value || undefined }),
);
byId("resume").onclick = action(() => call("resume"));
poll();
