import type { VerdictEvent } from "../events/event-ring.ts";
import type { EventRecorder } from "../events/recorder.ts";
import type { Firewall, FirewallReport } from "../firewall/firewall.ts";
import type { Network } from "../network/network.ts";
import { findOutsidePorts } from "../network/outside.ts";
import { findProtection, protectedFrom } from "../network/protection.ts";
import { formatAddress, type Prefix } from "../packet/address.ts";
import { type Conditions, type Decision, groupsOf, Policy } from "../policy/policy.ts";
import { matchAddress } from "../rules/explain.ts";
import type { RulesInForce } from "../rules/in-force.ts";
import type { WorkerState } from "../workers/messages.ts";
import type { WorkerPool } from "../workers/pool.ts";
import { type DaemonOptions, type Filter, inspectionOf, requirementsOf } from "./settings.ts";

/** All that the verdicts follow from, besides the network. */
export interface Inputs {
  filter: Filter;
  inForce: RulesInForce;
  conditions: Conditions;
  banned: Prefix[];
  /** Where this machine is fetching lists from. */
  downloading: Prefix[];
}

/** What lasts as long as the daemon. */
export interface Parts {
  options: DaemonOptions;
  pool: WorkerPool;
  network: Network;
  firewall: Firewall | undefined;
}

/** The workers and the firewall together. `apply` brings both in line with new inputs. */
export class PacketFilter {
  policy: Policy;
  private readonly options: DaemonOptions;
  private readonly pool: WorkerPool;
  private readonly network: Network;
  private readonly recorder: EventRecorder;
  /** Undefined when the rules are the owner's. */
  private readonly firewall: Firewall | undefined;
  private inputs: Inputs;

  constructor({ options, pool, network, firewall }: Parts, recorder: EventRecorder, inputs: Inputs) {
    this.options = options;
    this.pool = pool;
    this.network = network;
    this.firewall = firewall;
    this.recorder = recorder;
    this.inputs = inputs;
    this.policy = new Policy(inputs.inForce.rules, inputs.conditions);
  }

  async start(): Promise<void> {
    await this.pool.start(this.describeForWorkers());
    this.firewall?.onBitsChange(() => this.pool.update(this.describeForWorkers()));
    await this.apply(this.inputs);
  }

  /** Readable when `followRuleset` has something to do. */
  get eventsFd(): number | undefined {
    return this.firewall?.eventsFd;
  }

  report(): FirewallReport | undefined {
    return this.firewall?.report();
  }

  followRuleset(): void {
    this.firewall?.followRuleset();
  }

  /** To be called every second. Throws when a worker cannot be brought back. */
  check(): void {
    this.pool.check();
    this.firewall?.check();
  }

  /** Whether `apply` would change anything. */
  isBehind(inputs: Inputs): boolean {
    const { conditions, banned } = this.inputs;
    return !Bun.deepEquals(inputs.conditions, conditions) || inputs.banned.length !== banned.length;
  }

  /** One call at a time. When it resolves, every packet is judged by the new inputs. */
  async apply(inputs: Inputs): Promise<void> {
    const { filter, inForce, conditions, banned, downloading } = inputs;
    const hasNewPolicy = inForce.rules !== this.policy.rules || !Bun.deepEquals(conditions, this.policy.conditions);
    this.inputs = inputs;
    if (hasNewPolicy) this.policy = new Policy(inForce.rules, conditions, this.policy.matcher);
    await this.pool.update(this.describeForWorkers());
    await this.followRequirements();
    if (hasNewPolicy) {
      this.readEvents(); // What was allowed under the old rules.
      const cuts = await this.firewall?.cutBlocked(this.policy, filter.action === "reject", (keys) =>
        this.pool.cut(keys),
      );
      for (const cut of cuts ?? []) this.recorder.noteCut(cut);
    }
    const protection = findProtection(this.network.topology, inForce.config.bans.never);
    await this.firewall?.applyAddresses(
      { inForce, conditions, action: filter.action, banned, protection, downloading },
      this.policy,
      (address) => this.network.macOf(formatAddress(address)),
    );
  }

  /** Cheap when nothing has changed. The kernel does not announce a change of br_netfilter's sysctls. */
  async followRequirements(): Promise<void> {
    await this.firewall?.setRequirements(this.findRequirements());
  }

  readEvents(): void {
    this.pool.readEvents((event) => {
      this.firewall?.noteVerdict(event);
      this.recorder.noteVerdict(
        event,
        this.options.observe && !event.blocked ? this.findListedServer(event) : undefined,
      );
    });
  }

  /** Takes the rules away first, so that no packet meets a queue that nobody reads. */
  async stop(): Promise<void> {
    try {
      await this.firewall?.remove();
    } finally {
      await this.pool.stop();
      this.readEvents();
    }
  }

  private findRequirements(): ReturnType<typeof requirementsOf> {
    return requirementsOf(this.inputs.filter, this.inputs.inForce.config, this.options.observe, this.network.topology);
  }

  private describeForWorkers(): WorkerState {
    const { filter } = this.inputs;
    const outsidePorts = findOutsidePorts(this.network.topology, filter.outside);
    return {
      rules: this.policy.rules,
      conditions: this.policy.conditions,
      inspection: inspectionOf(filter, this.options.observe),
      firewall: this.firewall && { bits: this.firewall.bits, rejects: filter.action === "reject", outsidePorts },
    };
  }

  /** When we only observe, no kernel set stops a connection to a listed address, so it is ours to report. */
  private findListedServer({ bytes, client, server, addressSize, mac }: VerdictEvent): Decision | undefined {
    const { inForce } = this.inputs;
    if (!inForce.hasAddresses) return undefined;
    const address = bytes.subarray(server, server + addressSize);
    const groups = groupsOf(inForce.rules.groups, bytes.subarray(client, client + addressSize), mac);
    const match = matchAddress(inForce, address, this.policy.listsFor(groups));
    const isProtected = protectedFrom(findProtection(this.network.topology, inForce.config.bans.never));
    return match?.blocked && !isProtected("lists", address) ? match : undefined;
  }
}
