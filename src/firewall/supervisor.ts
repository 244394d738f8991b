import { readRulesetGeneration } from "../../ffi/generation.ts";
import { findBinder } from "../../ffi/index.ts";
import { describeError, UserError } from "../errors.ts";
import { log, logRarely } from "../events/system-log.ts";
import { Mutex } from "../mutex.ts";
import { AddressFirewall, type AddressPlan } from "./addresses.ts";
import { describeClash, findClashes, listIptablesRuleset } from "./clashes.ts";
import { describeUnguarded, findUnguardedChains, listNftRuleset } from "./offload.ts";
import type { Backend, Plan } from "./plan.ts";
import { type Candidate, findTarget, installRules } from "./select.ts";

/** Between looks at rules whose changes the kernel does not announce, or that could not be restored. */
const POLL_INTERVAL = 2000;
/** Between looks at a ruleset that something else changes all the time. */
const MIN_INTERVAL = 400;
const MAX_CLASHES = 5;

/** Owns our firewall rules: puts them in place, puts them back when something else removes them, and clears up. */
export class RuleSupervisor {
  restorations = 0;
  /** Why the rules for names, or for addresses, are not in place. */
  problem: string | undefined;
  addressProblem: string | undefined;
  warnings: string[] = [];
  readonly backend: Backend;
  private readonly addresses = new AddressFirewall();
  private readonly mutex = new Mutex();
  private plan: Plan;
  private planWarnings: string[];
  private addressPlan: AddressPlan | undefined;
  /** What each `describe` gave when the rules were right. */
  private expected = "";
  private expectedAddresses = "";
  private generation: number | undefined;
  private checked = Number.NEGATIVE_INFINITY;
  private stopped = false;

  private constructor(backend: Backend, plan: Plan, warnings: string[]) {
    this.backend = backend;
    this.plan = plan;
    this.planWarnings = warnings;
  }

  /** Call it before binding: rules that feed a bound queue belong to a filter that is alive. */
  static refuseRival(candidates: Candidate[]): void {
    for (const { rules } of candidates) {
      const target = findTarget(rules);
      const binder = target && findBinder(target.kind, target.number);
      if (!binder) continue;
      const what = target.kind === "log" ? "log group" : "queue";
      throw new UserError(
        `${what} ${target.number} is already bound by ${binder}, which owns the blockdomains firewall rules. Stop it first.`,
      );
    }
  }

  static async install(candidates: Candidate[], choice: string, plan: Plan): Promise<RuleSupervisor> {
    const { backend, warnings } = await installRules(candidates, choice, plan);
    const supervisor = new RuleSupervisor(backend, plan, warnings);
    [supervisor.expected, supervisor.expectedAddresses] = await Promise.all([
      backend.describe(),
      supervisor.addresses.describe().catch(() => ""),
    ]);
    return supervisor;
  }

  setPlan(plan: Plan): Promise<void> {
    return this.inTurn(async () => {
      if (Bun.deepEquals(plan, this.plan)) return;
      this.plan = plan;
      await this.applyRules();
    });
  }

  /** Undefined when there is nothing to enforce. A table that we have in place is then emptied, but keeps its hooks. */
  setAddresses(plan: AddressPlan | undefined): Promise<void> {
    return this.inTurn(async () => {
      if (!plan && (!this.addressPlan || this.addressProblem)) {
        [this.addressPlan, this.addressProblem] = [undefined, undefined];
        if (this.expectedAddresses !== "") await this.addresses.remove();
        this.expectedAddresses = "";
        return;
      }
      const empty = ["banned", "never"].map((name) => ({ name, version: "", prefixes: () => [] }));
      this.addressPlan = plan ?? { action: this.plan.action, sets: empty, rules: [] };
      await this.applyAddresses(false);
    });
  }

  /** Cheap when nothing has changed, so it can be called many times a second. */
  check(): void {
    const waited = performance.now() - this.checked;
    if (this.mutex.isBusy || waited < MIN_INTERVAL) return;
    const generation = readRulesetGeneration();
    const mustPoll = !this.backend.usesNfTables || this.problem !== undefined || this.addressProblem !== undefined;
    if (generation === this.generation && !(mustPoll && waited > POLL_INTERVAL)) return;
    this.generation = generation;
    this.inTurn(() => this.restore())
      .catch((error) => {
        this.problem = `cannot read the firewall rules: ${describeError(error)}`;
        logRarely("error", "rules", this.problem, this.problem);
      })
      .finally(() => {
        this.checked = performance.now();
      });
  }

  remove(): Promise<void> {
    this.stopped = true;
    return this.mutex.run(async () => {
      await this.addresses.remove().finally(() => this.backend.remove());
    });
  }

  private inTurn(task: () => Promise<void>): Promise<void> {
    return this.mutex.run(async () => (this.stopped ? undefined : task()));
  }

  private async restore(): Promise<void> {
    if ((await this.backend.describe()) !== this.expected || this.problem !== undefined) {
      await this.applyRules();
      if (this.problem === undefined) this.noteRestoration("the firewall rules");
    }
    if (
      this.addressPlan &&
      (this.addressProblem !== undefined || (await this.addresses.describe()) !== this.expectedAddresses)
    ) {
      await this.applyAddresses(true);
      if (this.addressProblem === undefined) this.noteRestoration("the rules for addresses");
    }
    const { marks } = this.plan;
    const [nft, iptables] = await Promise.all([listNftRuleset(), listIptablesRuleset()]);
    const findings = [
      ...findUnguardedChains(nft, marks).map((chain) => describeUnguarded(chain, marks)),
      ...findClashes(nft, iptables, marks.mask)
        .slice(0, MAX_CLASHES)
        .map((clash) => describeClash(clash, marks.mask)),
    ];
    const warnings = [...this.planWarnings, ...findings.map((parts) => parts.join(". "))];
    for (const warning of warnings) if (!this.warnings.includes(warning)) log.warn(warning);
    this.warnings = warnings;
  }

  private noteRestoration(what: string): void {
    this.restorations++;
    log.warn(`${what} were removed or displaced, and are back in place`);
  }

  private async applyRules(): Promise<void> {
    try {
      this.planWarnings = await this.backend.apply(this.plan);
      this.expected = await this.backend.describe();
      // A flush may fall between the two steps, and must not be taken for the right state.
      this.problem = findTarget(this.expected) ? undefined : "the firewall rules were removed again at once";
    } catch (error) {
      this.problem = `the firewall rules are not in place: ${describeError(error)}`;
    }
    if (this.problem) logRarely("error", "rules", this.problem, this.problem);
  }

  private async applyAddresses(afresh: boolean): Promise<void> {
    try {
      await this.addresses.apply(this.addressPlan as AddressPlan, afresh);
      this.expectedAddresses = await this.addresses.describe();
      this.addressProblem = this.expectedAddresses.includes("@banned")
        ? undefined
        : "the rules for addresses were removed again at once";
    } catch (error) {
      this.addressProblem = `bans and listed addresses are not enforced; they need nftables: ${describeError(error)}`;
    }
    if (this.addressProblem) logRarely("error", "addresses", this.addressProblem, this.addressProblem);
  }
}
