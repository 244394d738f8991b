import { loadConfig, type Paths } from "../config/config.ts";
import type { Config } from "../config/schema.ts";
import { loadTimeZone } from "../config/zone.ts";
import { describeError, UserError } from "../errors.ts";
import { ListCompiler } from "../lists/compile.ts";
import { acl } from "../lists/formats/acl.ts";
import { type LoadedList, loadListOrEmpty } from "../lists/load.ts";
import { findSources } from "../lists/sources.ts";
import type { Prefix } from "../packet/address.ts";
import { createFingerprintKey, type FingerprintKey } from "../policy/fingerprint.ts";
import type { RuleList } from "../policy/matcher.ts";
import type { Conditions, Group, Rules } from "../policy/policy.ts";
import { Effect, Scope } from "../policy/rule.ts";
import { isInForce } from "../policy/schedule.ts";
import type { TimeZone } from "../policy/timezone.ts";
import { type Ban, bansStore } from "../state/ban-store.ts";
import { namesStore, type OwnNames } from "../state/own-names.ts";
import { isRunning, type Pause, pausesStore } from "../state/pauses.ts";
import type { Store } from "../state/store.ts";

/** What `check` and the log call the names that the owner has blocked or allowed by hand. */
const OWN_LIST = "(own)";
/** A change of the system's time zone counts after this long, or at the next reload. */
const ZONE_LIFETIME = 60_000;

export interface RuleSources {
  paths: Paths;
  /** In place of the config's lists and blocked/*. */
  files: readonly string[];
  /** As the C program: every file is an ACL, and there is no config and no state. */
  legacy?: boolean;
}

function compileOwnNames({ names }: OwnNames, key: FingerprintKey): RuleList {
  const compiler = new ListCompiler(key, acl, { name: OWN_LIST, role: "owner" });
  for (const { name, action } of names) {
    compiler.line++;
    compiler.domain(name, Scope.subtree, action === "block" ? Effect.block : Effect.exception);
  }
  return compiler.finish().list;
}

export function readGroups(config: Config): Group[] {
  return Object.entries(config.groups).map(([name, { clients }]): Group => {
    return {
      name,
      macs: clients.filter((client) => typeof client === "number"),
      prefixes: clients.filter((client) => typeof client !== "number"),
    };
  });
}

/** Whether the rules may do without a file that cannot be read. */
type Tolerates = (path: string) => boolean;

/** The config, the lists and the stored state, as they stood at one time. */
export class RulesInForce {
  readonly options: RuleSources;
  readonly config: Config;
  readonly lists: readonly LoadedList[];
  readonly ownNames: OwnNames["names"];
  readonly pauses: readonly Pause[];
  readonly bans: readonly Ban[];
  /** By path, why a list or a file of state is left out. */
  readonly unreadable = new Map<string, string>();
  /** Its first list is the owner's; `lists` follow. */
  readonly rules: Rules;
  private zone: { offsetAt: TimeZone; read: number } | undefined;

  private constructor(
    options: RuleSources,
    config: Config,
    lists: readonly LoadedList[],
    key: FingerprintKey,
    tolerates: Tolerates,
  ) {
    const leaveOut = (path: string, failure: string): void => {
      if (!tolerates(path)) throw new UserError(failure);
      this.unreadable.set(path, failure);
    };
    const read = <Content extends object>(open: (stateDir: string) => Store<Content>): Content => {
      const store = open(options.paths.stateDir);
      try {
        if (!options.legacy) return store.read();
      } catch (error) {
        leaveOut(store.path, describeError(error));
      }
      return store.empty();
    };
    for (const { source, failure } of lists) if (failure) leaveOut(source.path, failure);
    this.options = options;
    this.config = config;
    this.lists = lists;
    this.ownNames = read(namesStore).names;
    this.pauses = read(pausesStore).pauses;
    this.bans = read(bansStore).bans;
    const groups = readGroups(config);
    const own = { list: compileOwnNames({ names: this.ownNames }, key), groups: 0 };
    this.rules = {
      key,
      groups,
      lists: [own, ...lists.map(({ list, source }) => ({ list, groups: this.maskOf(source.groups ?? []) }))],
    };
  }

  /** Lists whose files have not changed are taken over from `earlier`. What that did without, this may too. */
  static async load(
    options: RuleSources,
    config = loadConfig(options.paths),
    {
      earlier,
      tolerates = earlier?.isLeftOut ?? (() => false),
    }: { earlier?: RulesInForce; tolerates?: Tolerates } = {},
  ): Promise<RulesInForce> {
    const key = earlier?.rules.key ?? createFingerprintKey();
    const lists: LoadedList[] = [];
    for (const source of findSources(config, options.paths, options.files, options.legacy ? "acl" : undefined)) {
      lists.push(await loadListOrEmpty(source, key, earlier?.lists));
    }
    return new RulesInForce(options, config, lists, key, tolerates);
  }

  /** The same config and lists, with the stored state read again. */
  withFreshState(): RulesInForce {
    return new RulesInForce(this.options, this.config, this.lists, this.rules.key, this.isLeftOut);
  }

  /** The same, with one list read again. The config and the other lists may be mid-edit. */
  async withFreshList(path: string): Promise<RulesInForce> {
    const { key } = this.rules;
    const lists = this.lists.map((list) =>
      list.source.path === path ? loadListOrEmpty(list.source, key, this.lists) : list,
    );
    return new RulesInForce(this.options, this.config, await Promise.all(lists), key, this.isLeftOut);
  }

  private readonly isLeftOut: Tolerates = (path) => this.unreadable.has(path);

  get hasAddresses(): boolean {
    return this.lists.some(({ addresses }) => addresses.length > 0);
  }

  get ruleCount(): number {
    return this.lists.reduce((sum, list) => sum + list.rules, this.ownNames.length);
  }

  /** Each with the name of its list in front. */
  get warnings(): string[] {
    const warnings = this.lists.flatMap(({ source, warnings }) =>
      warnings.map((text) => `${source.subscription ? `list ${source.name}` : source.path}: ${text}`),
    );
    const none = `no list is enabled, so nothing is blocked. Name a list file, or add one to ${this.options.paths.config}.`;
    return this.lists.length === 0 && this.ownNames.length === 0 ? [none] : warnings;
  }

  groupNames(mask: number): string[] {
    return Object.keys(this.config.groups).filter((_, index) => mask & (1 << index));
  }

  conditionsAt(time: number, downloading: string[] = [], nameservers: Prefix[] = []): Conditions {
    const pauses = this.pauses.filter((pause) => isRunning(pause, time));
    const active = this.lists.map(({ source: { schedule } }) => {
      if (schedule === undefined) return true;
      if (!this.zone || performance.now() - this.zone.read > ZONE_LIFETIME)
        this.zone = { offsetAt: loadTimeZone(), read: performance.now() };
      return isInForce(this.config.schedules[schedule], time, this.zone.offsetAt);
    });
    const paused = pauses.some(({ group }) => group === undefined);
    return {
      active: [true, ...active],
      paused,
      pausedGroups: this.maskOf(pauses.map(({ group }) => group)),
      downloading,
      resolvers: [...this.config.filter.resolvers, ...nameservers],
    };
  }

  private maskOf(names: readonly (string | undefined)[]): number {
    return Object.keys(this.config.groups).reduce(
      (mask, name, index) => (names.includes(name) ? mask | (1 << index) : mask),
      0,
    );
  }
}
