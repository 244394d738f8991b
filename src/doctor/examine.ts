import { Conntrack } from "../../ffi/conntrack.ts";
import { findBinder, hasNetAdmin, Queue } from "../../ffi/index.ts";
import { netfilterQueue } from "../../ffi/libraries.ts";
import { loadConfig, type Paths, parseConfig } from "../config/config.ts";
import type { Config } from "../config/schema.ts";
import { callDaemon, NotRunning } from "../daemon/control-socket.ts";
import { marksOf, planOf } from "../daemon/settings.ts";
import { describeError } from "../errors.ts";
import { describeClash, findClashes, listIptablesRuleset } from "../firewall/clashes.ts";
import { hex } from "../firewall/marks.ts";
import { describeUnguarded, findUnguardedChains, listNftRuleset } from "../firewall/offload.ts";
import { findTarget, surveyBackends } from "../firewall/select.ts";
import { type ListReport, reportList } from "../lists/report.ts";
import { RulesInForce } from "../rules/in-force.ts";
import { namesStore } from "../state/names.ts";
import type { Status } from "../status.ts";
import { findRemedies, type Remedies, readOsRelease } from "./distribution.ts";

export interface Finding {
  check: string;
  result: "ok" | "warning" | "problem";
  detail: string;
  remedy?: string;
}

const ok = (check: string, detail: string): Finding => ({ check, result: "ok", detail });
const warning = (check: string, detail: string, remedy?: string): Finding => ({
  check,
  result: "warning",
  detail,
  remedy,
});
const problem = (check: string, detail: string, remedy?: string): Finding => ({
  check,
  result: "problem",
  detail,
  remedy,
});

/** The error's own remedy is for any distribution. */
function describeCause(error: unknown): string {
  const { remedy } = error as { remedy?: string };
  return describeError(error).replace(`. ${remedy}`, "").replaceAll("\n", " ");
}

async function attempt(
  check: string,
  detail: string,
  remedy: string | undefined,
  work: () => unknown,
): Promise<Finding> {
  try {
    await work();
    return ok(check, detail);
  } catch (error) {
    return problem(check, describeCause(error), remedy && `Run: ${remedy}`);
  }
}

function examineLists(lists: ListReport[], paths: Paths): Finding[] {
  const findings = lists.flatMap(({ name, warnings, error }) => [
    ...warnings.map((text) => warning("lists", `${name}: ${text}`)),
    ...(error
      ? [warning("lists", `${name}: the last update failed: ${error}`, `Run: blockdomains update ${name}`)]
      : []),
  ]);
  const own = namesStore(paths.stateDir)
    .read()
    .names.filter(({ action }) => action === "block");
  const rules = lists.reduce((sum, list) => sum + (list.action === "block" ? list.rules : 0), own.length);
  const empty = problem(
    "lists",
    lists.length === 0 ? "no list is enabled" : "the block lists are empty",
    `Add a list to ${paths.config}, or "enable" one from acl/.`,
  );
  return [...findings, rules > 0 ? ok("lists", `${rules} rules in block lists`) : empty];
}

/** The daemon's lists or, without one, those that it would load. */
async function examineListsInForce(paths: Paths, config: Config, status: Status | undefined): Promise<Finding[]> {
  try {
    const stored = async () =>
      (await RulesInForce.load({ paths, files: [] }, config)).lists.map((list) => reportList(list, Date.now()));
    return examineLists(status?.lists ?? (await stored()), paths);
  } catch (error) {
    return [problem("lists", describeCause(error))];
  }
}

function examineDaemon(status: Status): Finding[] {
  const { state, pid, problems, warnings, overflows } = status;
  const remedies = {
    paused: "Run: blockdomains resume",
    observing: "Run it without --observe.",
    failing: "Read its log, and restart it.",
  };
  return [
    state === "filtering"
      ? ok("daemon", `process ${pid} is filtering`)
      : problem("daemon", [`it is ${state}`, ...problems].join(": "), remedies[state]),
    ...warnings
      .filter((text) => /^(the reload|bans |the rule )/.test(text))
      .map((text) => warning("daemon", text.replaceAll("\n", " "))),
    ...(overflows > 0
      ? [
          warning(
            "daemon",
            `${overflows} packets overflowed the queue`,
            "Raise workers under [filter], if there are cores to spare.",
          ),
        ]
      : []),
  ];
}

async function examineKernel(
  config: Config,
  queue: number,
  status: Status | undefined,
  remedies: Remedies,
): Promise<Finding[]> {
  let spare = 65535;
  while (findBinder("queue", spare)) spare--;
  const findings = [
    await attempt("modules", "the kernel has nfnetlink_queue", remedies.queueModule, () =>
      new Queue(spare, () => {}).close(),
    ),
  ];
  const conntrack = await attempt("modules", "the kernel has nf_conntrack_netlink", remedies.conntrackModule, () =>
    new Conntrack().select(() => false),
  );
  findings.push(
    conntrack.result === "ok"
      ? conntrack
      : warning("modules", `open connections cannot be cut: ${conntrack.detail}`, conntrack.remedy),
  );
  if (status) return findings;

  const { filter } = config;
  const backends = (await surveyBackends())
    .map(({ backend }) => backend)
    .filter(({ name }) => filter.firewall === "auto" || filter.firewall === name);
  const probes = await Promise.all(
    backends.map((backend) =>
      attempt("firewall", `${backend.name} works`, undefined, () => backend.probe(planOf(filter, config, false))),
    ),
  );
  const none = problem("firewall", probes.map(({ detail }) => detail).join("; "), `Run: ${remedies.firewall}`);
  if (probes.length > 0) findings.push(probes.find(({ result }) => result === "ok") ?? none);
  const binder = findBinder("queue", queue);
  const remedy = "Stop it, or set another queue under [filter]. If it is blockdomains, pass its --run-dir.";
  return [
    ...findings,
    binder ? problem("queue", `queue ${queue} is taken by ${binder}`, remedy) : ok("queue", `queue ${queue} is free`),
  ];
}

async function examineRules(
  config: Config,
  queue: number,
  status: Status | undefined,
  remedies: Remedies,
): Promise<Finding[]> {
  const marks = marksOf(config.filter);
  const [candidates, nft, iptables] = await Promise.all([surveyBackends(), listNftRuleset(), listIptablesRuleset()]);
  const ours = candidates.find(({ rules }) => findTarget(rules)?.number === queue);
  const fed = [...nft.split("\n"), ...iptables.split("\n")].some((rule) => findTarget(rule)?.number === queue);
  const missing =
    status?.backend === "none"
      ? problem(
          "rules",
          `no firewall rule feeds queue ${queue}`,
          `Add one, such as: iptables -I OUTPUT -p tcp -j NFQUEUE --queue-num ${queue}`,
        )
      : problem(
          "rules",
          `the firewall rules for queue ${queue} are missing`,
          status ? "Restart blockdomains." : `It installs them when it starts. Run: ${remedies.start}`,
        );

  const flowtables = findUnguardedChains(nft, marks).map((chain) =>
    problem("offload", ...describeUnguarded(chain, marks)),
  );
  const clashes = findClashes(nft, iptables, marks.mask).map((clash) => {
    return (clash.kind === "sets" ? problem : warning)("marks", ...describeClash(clash, marks.mask));
  });
  return [
    ours || (fed && status?.backend === "none")
      ? ok("rules", `${ours?.backend.name ?? "your own"} rules feed queue ${queue}`)
      : missing,
    ...(flowtables.length > 0 ? flowtables : [ok("offload", "no flowtable takes connections before their names")]),
    ...(clashes.length > 0 ? clashes : [ok("marks", `nothing else uses ${hex(marks.mask)}`)]),
  ];
}

/** Changes nothing: it binds a spare queue for an instant, and only asks the firewall what it would take. */
export async function examine(paths: Paths, chosenQueue: number | undefined): Promise<Finding[]> {
  const remedies = findRemedies(readOsRelease());
  let config = parseConfig("", "");
  const findings = [
    hasNetAdmin()
      ? ok("privileges", "has CAP_NET_ADMIN")
      : problem("privileges", "not root, so the kernel cannot be examined", "Run: sudo blockdomains doctor"),
    await attempt("libraries", "libnetfilter_queue loads", remedies.libraries, netfilterQueue),
    await attempt("config", `${paths.config} is valid, or absent`, undefined, () => {
      config = loadConfig(paths);
    }),
  ];
  const [privileged, hasLibraries] = findings.map(({ result }) => result === "ok");
  const status = await callDaemon(paths.runDir, "status").catch((error) => {
    findings.push(
      error instanceof NotRunning
        ? problem("daemon", "it is not running", `Run: ${remedies.start}`)
        : problem("daemon", describeCause(error)),
    );
    return undefined;
  });
  if (status) findings.push(...examineDaemon(status));
  const queue = chosenQueue ?? status?.queue ?? config.filter.queue;
  if (privileged && hasLibraries) findings.push(...(await examineKernel(config, queue, status, remedies)));
  if (privileged) findings.push(...(await examineRules(config, queue, status, remedies)));
  return [...findings, ...(await examineListsInForce(paths, config, status))];
}
