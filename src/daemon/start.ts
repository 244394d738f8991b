import { findBinder, hasNetAdmin } from "../../ffi/index.ts";
import { UserError } from "../errors.ts";
import { refuseIfOwned } from "../firewall/backends.ts";
import { Firewall } from "../firewall/firewall.ts";
import { readRulesets } from "../firewall/rulesets.ts";
import { Network } from "../network/network.ts";
import { RulesInForce } from "../rules/in-force.ts";
import { WorkerPool } from "../workers/pool.ts";
import { createWatchdog } from "../workers/watchdog.ts";
import { Daemon } from "./daemon.ts";
import { type DaemonOptions, type Filter, requirementsOf, resolveFilter } from "./settings.ts";

function refuseIfBound({ queue, workers }: Filter, { observe, legacy }: DaemonOptions): void {
  const [kind, noun] = observe ? (["log", "log group"] as const) : (["queue", "queue"] as const);
  for (let number = queue; number < queue + workers; number++) {
    const binder = findBinder(kind, number);
    const remedy = legacy ? "Stop it first." : "Stop it, or pass --queue with another number.";
    if (binder) throw new UserError(`${noun} ${number} is already bound by ${binder}. ${remedy}`);
  }
}

/** Resolves once packets are being judged. If it fails, it leaves no rule of its own behind. */
export async function startDaemon(options: DaemonOptions): Promise<Daemon> {
  const { observe } = options;
  const config = RulesInForce.readConfig(options);
  const wanted = resolveFilter(config, options);
  const filter = observe ? { ...wanted, workers: 1, fail_closed: false } : wanted;
  if (!hasNetAdmin()) throw new UserError("filtering needs root, or the capability CAP_NET_ADMIN. Run it with sudo.");
  const watchdog = filter.fail_closed || observe ? undefined : createWatchdog();
  const pool = new WorkerPool(filter.queue, filter.workers, { observe, failClosed: filter.fail_closed, watchdog });
  const network = new Network();

  // Rules that bypass an unbound queue do no harm, so they go in while the lists load. Fail-closed ones must wait.
  const loading = RulesInForce.load(options, config);
  const installFirewall = async (): Promise<Firewall | undefined> => {
    if (filter.fail_closed) await loading;
    const rulesets = filter.firewall === "none" ? undefined : await readRulesets();
    if (rulesets) refuseIfOwned(rulesets);
    refuseIfBound(filter, options);
    return (
      rulesets && Firewall.install(filter.firewall, requirementsOf(filter, config, observe, network.topology), rulesets)
    );
  };
  const installing = installFirewall();
  try {
    const [inForce, firewall] = await Promise.all([loading, installing]);
    const daemon = new Daemon({ options, pool, network, firewall }, filter, inForce);
    await daemon.start();
    return daemon;
  } catch (error) {
    await installing.then((firewall) => firewall?.remove()).catch(() => {});
    throw error;
  }
}
