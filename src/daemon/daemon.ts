import { findBinder, hasNetAdmin } from "../../ffi/index.ts";
import { besideConfig } from "../config/config.ts";
import { describeError, UserError } from "../errors.ts";
import type { VerdictEvent } from "../events/event-ring.ts";
import { EventRecorder } from "../events/recorder.ts";
import { log } from "../events/system-log.ts";
import { ConnectionCutter } from "../firewall/cutter.ts";
import { surveyBackends } from "../firewall/select.ts";
import { RuleSupervisor } from "../firewall/supervisor.ts";
import { Mutex } from "../mutex.ts";
import { Network } from "../network/network.ts";
import { findProtection, protectedFrom } from "../network/protection.ts";
import { type Prefix, parsePrefix } from "../packet/address.ts";
import { type Decision, groupsOf, Policy } from "../policy/policy.ts";
import { matchAddress } from "../rules/explain.ts";
import { RulesInForce } from "../rules/in-force.ts";
import { type Ban, bansStore, isBanned } from "../state/bans.ts";
import type { WorkerState } from "../workers/messages.ts";
import { WorkerPool } from "../workers/pool.ts";
import { createWatchdog } from "../workers/watchdog.ts";
import { Exemptions } from "./exemptions.ts";
import { ListUpdater } from "./list-updater.ts";
import {
  type DaemonOptions,
  type Filter,
  inspectionOf,
  marksOf,
  planOf,
  reloadFilter,
  resolveFilter,
} from "./settings.ts";

function readBans({ paths, legacy }: DaemonOptions): Ban[] {
  return legacy ? [] : bansStore(paths.stateDir).read().bans;
}

/** The running filter. Every change of lists, state or time goes through `applyRules`, which brings the rest in line. */
export class Daemon {
  readonly options: DaemonOptions;
  readonly pool: WorkerPool;
  readonly network = new Network();
  readonly recorder: EventRecorder;
  readonly updater: ListUpdater;
  supervisor: RuleSupervisor | undefined;
  cutter: ConnectionCutter | undefined;
  filter: Filter;
  inForce: RulesInForce;
  policy: Policy;
  reloadFailures = 0;
  /** Why the lists in force are not those on disk. */
  reloadError: string | undefined;
  private bans: Ban[];
  private runningBans = 0;
  private readonly exemptions = new Exemptions();
  /** Loading is apart from applying, so that a schedule does not wait for a long list. */
  private readonly loading = new Mutex();
  private readonly applying = new Mutex();

  private constructor(options: DaemonOptions, filter: Filter, inForce: RulesInForce, pool: WorkerPool) {
    this.options = options;
    this.filter = filter;
    this.inForce = inForce;
    this.pool = pool;
    this.bans = readBans(options);
    this.policy = new Policy(inForce.rules, inForce.conditionsAt(Date.now()));
    this.recorder = new EventRecorder(this.network, options.observe);
    this.updater = new ListUpdater({
      exempt: (host, duration) => this.exempt(host, duration),
      onChecked: ({ path }) => this.rereadList(path),
    });
    this.adopt(inForce);
  }

  /** Resolves once packets are being judged. If it fails, it leaves no rule of its own behind. */
  static async start(options: DaemonOptions): Promise<Daemon> {
    const { observe } = options;
    const config = RulesInForce.readConfig(options);
    const wanted = resolveFilter(config, options);
    const filter = observe ? { ...wanted, workers: 1, fail_closed: false } : wanted;
    if (!hasNetAdmin()) throw new UserError("filtering needs root, or the capability CAP_NET_ADMIN. Run it with sudo.");
    const ownsRules = filter.firewall !== "none";
    const marks = ownsRules ? marksOf(filter) : undefined;
    const watchdog = filter.fail_closed || observe ? undefined : createWatchdog();
    const pool = new WorkerPool(filter.queue, filter.workers, {
      observe,
      failClosed: filter.fail_closed,
      marks,
      watchdog,
    });
    const [inForce, candidates] = await Promise.all([
      RulesInForce.load(options, config),
      ownsRules ? surveyBackends() : [],
    ]);

    RuleSupervisor.refuseRival(candidates);
    const [kind, noun] = observe ? (["log", "log group"] as const) : (["queue", "queue"] as const);
    for (let number = filter.queue; number < filter.queue + filter.workers; number++) {
      const binder = findBinder(kind, number);
      const remedy = options.legacy ? "Stop it first." : "Stop it, or pass --queue with another number.";
      if (binder) throw new UserError(`${noun} ${number} is already bound by ${binder}. ${remedy}`);
    }
    const daemon = new Daemon(options, filter, inForce, pool);
    await pool.start({
      rules: inForce.rules,
      conditions: daemon.policy.conditions,
      inspection: inspectionOf(filter, observe),
    });
    if (marks)
      daemon.supervisor = await RuleSupervisor.install(candidates, filter.firewall, planOf(filter, config, observe));
    if (marks && daemon.supervisor && !observe)
      daemon.cutter = new ConnectionCutter(daemon.supervisor, marks, daemon.network, daemon.recorder);
    await (daemon.cutter ? daemon.applyRules() : daemon.supervisor?.setAddresses(undefined));
    return daemon;
  }

  get banned(): Prefix[] {
    const now = Date.now();
    return this.bans.filter((ban) => isBanned(ban, now)).map(({ address }) => parsePrefix(address) as Prefix);
  }

  get warnings(): string[] {
    const hasAddresses = this.banned.length > 0 || this.inForce.hasAddresses;
    const unenforced =
      hasAddresses && !this.cutter
        ? [
            `bans and listed addresses are not enforced ${this.options.observe ? "while it only observes" : "without firewall rules of our own"}.`,
          ]
        : [];
    return [...this.inForce.warnings, ...unenforced];
  }

  /** Reads the config, the lists and the state again. If any of them fails, everything stays as it was. */
  reload(): Promise<void> {
    return this.loading.run(async () => {
      const { options } = this;
      let inForce: RulesInForce;
      let wanted: Filter;
      try {
        const config = RulesInForce.readConfig(options);
        wanted = resolveFilter(config, options);
        inForce = await RulesInForce.load(options, config, this.inForce);
        this.bans = readBans(options);
      } catch (error) {
        this.reloadFailures++;
        this.reloadError = `the reload failed, and the old lists stay in force: ${describeError(error)}`;
        for (const line of this.reloadError.split("\n")) log.error(line);
        throw new UserError(this.reloadError);
      }
      this.reloadError = undefined;
      const { filter, deferred } = reloadFilter(this.filter, wanted);
      if (deferred.length > 0 && !options.observe)
        log.warn(`a restart is needed for the new filter.${deferred.join(", filter.")}`);
      const inspection = inspectionOf(filter, options.observe);
      const changed = !Bun.deepEquals(inspection, inspectionOf(this.filter, options.observe));
      this.filter = filter;
      this.adopt(inForce);
      await this.applyRules(changed ? { inspection } : {});
      await this.supervisor?.setPlan(planOf(filter, inForce.config, options.observe));
      for (const warning of this.warnings) log.warn(warning);
      log.info(`reloaded: ${inForce.ruleCount} rules`);
    });
  }

  /** Resolves when the loads that have been asked for so far are done. */
  idle(): Promise<void> {
    return this.loading.run(async () => {});
  }

  /** After `block`, `pause`, `ban` and their kin. */
  rereadState(): Promise<void> {
    return this.loading.run(() => {
      const inForce = this.inForce.withFreshState();
      this.bans = readBans(this.options);
      this.inForce = inForce;
      return this.applyRules();
    });
  }

  /** Takes up one subscription's copy, whatever state the config and the other lists are in. */
  rereadList(path: string): Promise<void> {
    return this.loading.run(() => this.loadSubscription(path));
  }

  async exempt(host: string, duration: number): Promise<void> {
    this.exemptions.set(host, duration);
    await this.applyRules();
    if (duration <= 0 || !this.inForce.hasAddresses) return;
    await this.exemptions.resolve(host);
    await this.applyRules();
  }

  readEvents(): void {
    this.pool.readEvents((event) => {
      if (!event.blocked && event.protocol !== "dns") this.cutter?.connections.note(event);
      this.recorder.noteVerdict(
        event,
        this.options.observe && !event.blocked ? this.findListedServer(event) : undefined,
      );
    });
  }

  /** Follows the clock and the network. To be called a few times a second. */
  async follow(): Promise<void> {
    if (this.applying.isBusy) return;
    const moved = this.network.refresh();
    const now = Date.now();
    const runningBans = this.bans.filter((ban) => isBanned(ban, now)).length;
    const due =
      moved ||
      runningBans !== this.runningBans ||
      !Bun.deepEquals(this.inForce.conditionsAt(now, this.exemptions.names), this.policy.conditions);
    this.runningBans = runningBans;
    if (due) await this.applyRules();
  }

  /** Takes the rules away first, so that no packet meets a queue that nobody reads. */
  async stop(): Promise<void> {
    try {
      await Promise.all([this.supervisor?.remove(), this.updater.stop()]);
    } finally {
      await this.pool.stop();
      this.readEvents();
      this.recorder.summary.flush();
    }
  }

  /** When we only observe, no kernel set stops a connection to a listed address, so it is ours to report. */
  private findListedServer({ bytes, client, server, addressSize, mac }: VerdictEvent): Decision | undefined {
    const { inForce, policy, network } = this;
    if (!inForce.hasAddresses) return undefined;
    const address = bytes.subarray(server, server + addressSize);
    const groups = groupsOf(inForce.rules.groups, bytes.subarray(client, client + addressSize), mac);
    const match = matchAddress(inForce, address, policy.listsFor(groups));
    return match?.blocked &&
      !protectedFrom(findProtection(network.topology, inForce.config.bans.never))("lists", address)
      ? match
      : undefined;
  }

  private adopt(inForce: RulesInForce): void {
    const { log: logging, devices } = inForce.config;
    this.inForce = inForce;
    this.updater.setLists(inForce.lists);
    this.recorder.recordsAllowed = logging.allowed;
    this.recorder.history.resize(logging.history);
    this.network.leaseFile = devices.leases && besideConfig(this.options.paths, devices.leases);
  }

  private async loadSubscription(path: string): Promise<void> {
    const inForce = await this.inForce.withFreshList(path);
    const fresh = inForce.lists.find(
      (list, index) => list.source.path === path && list.identity !== this.inForce.lists[index].identity,
    );
    if (!fresh) return;
    this.inForce = inForce;
    await this.applyRules();
    log.info(`list ${fresh.source.name} was updated: ${fresh.rules} rules`);
  }

  private applyRules(extra: Partial<WorkerState> = {}): Promise<void> {
    return this.applying.run(async () => {
      const { inForce, cutter } = this;
      const conditions = inForce.conditionsAt(Date.now(), this.exemptions.names);
      const newRules = inForce.rules !== this.policy.rules;
      if (newRules || !Bun.deepEquals(conditions, this.policy.conditions)) {
        this.policy = new Policy(inForce.rules, conditions, this.policy.matcher);
        await this.pool.update({ conditions, ...(newRules && { rules: inForce.rules }), ...extra });
        this.readEvents(); // What was allowed under the old rules.
        if (cutter) await this.pool.cut(await cutter.cutBlocked(this.policy));
        if (newRules) setTimeout(() => Bun.gc(true)); // Once nothing on the stack holds the old lists.
      }
      const protection = findProtection(this.network.topology, inForce.config.bans.never);
      const facts = {
        inForce,
        conditions,
        action: this.filter.action,
        banned: this.banned,
        protection,
        downloading: this.exemptions.addresses,
      };
      await cutter?.applyAddresses(facts, this.policy);
    });
  }
}
