import { findBinder, hasNetAdmin } from "../../ffi/index.ts";
import { besideConfig } from "../config/config.ts";
import { describeError, UserError } from "../errors.ts";
import { surveyBackends } from "../firewall/select.ts";
import { matchAddress } from "../lists/explain.ts";
import { Rulebook } from "../lists/rulebook.ts";
import { type Prefix, parsePrefix } from "../packet/address.ts";
import { type Decision, groupsOf, Policy } from "../policy/policy.ts";
import { type Ban, bansStore, isBanned } from "../state/bans.ts";
import { createDeadman } from "./deadman.ts";
import { Enforcer } from "./enforcer.ts";
import type { VerdictEvent } from "./event-ring.ts";
import { Exemptions } from "./exemptions.ts";
import { Journal } from "./journal.ts";
import { RuleKeeper } from "./keeper.ts";
import { log } from "./log.ts";
import type { WorkerState } from "./messages.ts";
import { Network } from "./network.ts";
import { WorkerPool } from "./pool.ts";
import { findProtection, protectedFrom } from "./protection.ts";
import { Refresher } from "./refresher.ts";
import { Serial } from "./serial.ts";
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

/** The running filter. Every change of lists, state or time goes through `settle`, which brings the rest in line. */
export class Daemon {
  readonly options: DaemonOptions;
  readonly pool: WorkerPool;
  readonly network = new Network();
  readonly journal: Journal;
  readonly refresher: Refresher;
  keeper: RuleKeeper | undefined;
  enforcer: Enforcer | undefined;
  filter: Filter;
  book: Rulebook;
  policy: Policy;
  reloadFailures = 0;
  /** Why the lists in force are not those on disk. */
  reloadError: string | undefined;
  private bans: Ban[];
  private runningBans = 0;
  private readonly exemptions = new Exemptions();
  /** Loading is apart from settling, so that a schedule does not wait for a long list. */
  private readonly loading = new Serial();
  private readonly settling = new Serial();

  private constructor(options: DaemonOptions, filter: Filter, book: Rulebook, pool: WorkerPool) {
    this.options = options;
    this.filter = filter;
    this.book = book;
    this.pool = pool;
    this.bans = readBans(options);
    this.policy = new Policy(book.rules, book.momentAt(Date.now()));
    this.journal = new Journal(this.network, options.observe);
    this.refresher = new Refresher({
      exempt: (host, duration) => this.exempt(host, duration),
      onChecked: ({ path }) => this.rereadList(path),
    });
    this.adopt(book);
  }

  /** Resolves once packets are being judged. If it fails, it leaves no rule of its own behind. */
  static async start(options: DaemonOptions): Promise<Daemon> {
    const { observe } = options;
    const config = Rulebook.readConfig(options);
    const wanted = resolveFilter(config, options);
    const filter = observe ? { ...wanted, workers: 1, fail_closed: false } : wanted;
    if (!hasNetAdmin()) throw new UserError("filtering needs root, or the capability CAP_NET_ADMIN. Run it with sudo.");
    const ownsRules = filter.firewall !== "none";
    const marks = ownsRules ? marksOf(filter) : undefined;
    const deadman = filter.fail_closed || observe ? undefined : createDeadman();
    const pool = new WorkerPool(filter.queue, filter.workers, {
      observe,
      failClosed: filter.fail_closed,
      marks,
      deadman,
    });
    const [book, candidates] = await Promise.all([Rulebook.load(options, config), ownsRules ? surveyBackends() : []]);

    RuleKeeper.refuseRival(candidates);
    const [kind, noun] = observe ? (["log", "log group"] as const) : (["queue", "queue"] as const);
    for (let number = filter.queue; number < filter.queue + filter.workers; number++) {
      const binder = findBinder(kind, number);
      const remedy = options.legacy ? "Stop it first." : "Stop it, or pass --queue with another number.";
      if (binder) throw new UserError(`${noun} ${number} is already bound by ${binder}. ${remedy}`);
    }
    const daemon = new Daemon(options, filter, book, pool);
    await pool.start({ rules: book.rules, moment: daemon.policy.moment, inspection: inspectionOf(filter, observe) });
    if (marks) daemon.keeper = await RuleKeeper.install(candidates, filter.firewall, planOf(filter, config, observe));
    if (marks && daemon.keeper && !observe)
      daemon.enforcer = new Enforcer(daemon.keeper, marks, daemon.network, daemon.journal);
    await (daemon.enforcer ? daemon.settle() : daemon.keeper?.setAddresses(undefined));
    return daemon;
  }

  get banned(): Prefix[] {
    const now = Date.now();
    return this.bans.filter((ban) => isBanned(ban, now)).map(({ address }) => parsePrefix(address) as Prefix);
  }

  get warnings(): string[] {
    const hasAddresses = this.banned.length > 0 || this.book.hasAddresses;
    const unenforced =
      hasAddresses && !this.enforcer
        ? [
            `bans and listed addresses are not enforced ${this.options.observe ? "while it only observes" : "without firewall rules of our own"}.`,
          ]
        : [];
    return [...this.book.warnings, ...unenforced];
  }

  /** Reads the config, the lists and the state again. If any of them fails, everything stays as it was. */
  reload(): Promise<void> {
    return this.loading.run(async () => {
      const { options } = this;
      let book: Rulebook;
      let wanted: Filter;
      try {
        const config = Rulebook.readConfig(options);
        wanted = resolveFilter(config, options);
        book = await Rulebook.load(options, config, this.book);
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
      this.adopt(book);
      await this.settle(changed ? { inspection } : {});
      await this.keeper?.setPlan(planOf(filter, book.config, options.observe));
      for (const warning of this.warnings) log.warn(warning);
      log.info(`reloaded: ${book.ruleCount} rules`);
    });
  }

  /** Resolves when the loads that have been asked for so far are done. */
  idle(): Promise<void> {
    return this.loading.run(async () => {});
  }

  /** After `block`, `pause`, `ban` and their kin. */
  rereadState(): Promise<void> {
    return this.loading.run(() => {
      const book = this.book.withFreshState();
      this.bans = readBans(this.options);
      this.book = book;
      return this.settle();
    });
  }

  /** Takes up one subscription's copy, whatever state the config and the other lists are in. */
  rereadList(path: string): Promise<void> {
    return this.loading.run(() => this.loadSubscription(path));
  }

  async exempt(host: string, duration: number): Promise<void> {
    this.exemptions.set(host, duration);
    await this.settle();
    if (duration <= 0 || !this.book.hasAddresses) return;
    await this.exemptions.resolve(host);
    await this.settle();
  }

  readEvents(): void {
    this.pool.readEvents((event) => {
      if (!event.blocked && event.protocol !== "dns") this.enforcer?.connections.note(event);
      this.journal.noteVerdict(
        event,
        this.options.observe && !event.blocked ? this.findListedServer(event) : undefined,
      );
    });
  }

  /** Follows the clock and the network. To be called a few times a second. */
  async follow(): Promise<void> {
    if (this.settling.isBusy) return;
    const moved = this.network.refresh();
    const now = Date.now();
    const runningBans = this.bans.filter((ban) => isBanned(ban, now)).length;
    const due =
      moved ||
      runningBans !== this.runningBans ||
      !Bun.deepEquals(this.book.momentAt(now, this.exemptions.names), this.policy.moment);
    this.runningBans = runningBans;
    if (due) await this.settle();
  }

  /** Takes the rules away first, so that no packet meets a queue that nobody reads. */
  async stop(): Promise<void> {
    try {
      await Promise.all([this.keeper?.remove(), this.refresher.stop()]);
    } finally {
      await this.pool.stop();
      this.readEvents();
      this.journal.summary.flush();
    }
  }

  /** When we only observe, no kernel set stops a connection to a listed address, so it is ours to report. */
  private findListedServer({ bytes, client, server, addressSize, mac }: VerdictEvent): Decision | undefined {
    const { book, policy, network } = this;
    if (!book.hasAddresses) return undefined;
    const address = bytes.subarray(server, server + addressSize);
    const groups = groupsOf(book.rules.groups, bytes.subarray(client, client + addressSize), mac);
    const match = matchAddress(book, address, policy.listsFor(groups));
    return match?.blocked && !protectedFrom(findProtection(network.topology, book.config.bans.never))("lists", address)
      ? match
      : undefined;
  }

  private adopt(book: Rulebook): void {
    const { log: logging, devices } = book.config;
    this.book = book;
    this.refresher.setLists(book.lists);
    this.journal.recordsAllowed = logging.allowed;
    this.journal.history.resize(logging.history);
    this.network.leaseFile = devices.leases && besideConfig(this.options.paths, devices.leases);
  }

  private async loadSubscription(path: string): Promise<void> {
    const book = await this.book.withFreshList(path);
    const fresh = book.lists.find(
      (list, index) => list.source.path === path && list.identity !== this.book.lists[index].identity,
    );
    if (!fresh) return;
    this.book = book;
    await this.settle();
    log.info(`list ${fresh.source.name} was updated: ${fresh.rules} rules`);
  }

  private settle(extra: Partial<WorkerState> = {}): Promise<void> {
    return this.settling.run(async () => {
      const { book, enforcer } = this;
      const moment = book.momentAt(Date.now(), this.exemptions.names);
      const newRules = book.rules !== this.policy.rules;
      if (newRules || !Bun.deepEquals(moment, this.policy.moment)) {
        this.policy = new Policy(book.rules, moment, this.policy.matcher);
        await this.pool.update({ moment, ...(newRules && { rules: book.rules }), ...extra });
        this.readEvents(); // What was allowed under the old rules.
        if (enforcer) await this.pool.cut(await enforcer.cutBlocked(this.policy));
        if (newRules) setTimeout(() => Bun.gc(true)); // Once nothing on the stack holds the old lists.
      }
      const protection = findProtection(this.network.topology, book.config.bans.never);
      const facts = {
        book,
        moment,
        action: this.filter.action,
        banned: this.banned,
        protection,
        downloading: this.exemptions.addresses,
      };
      await enforcer?.applyAddresses(facts, this.policy);
    });
  }
}
