import { Conntrack } from "../../ffi/conntrack.ts";
import { describeError } from "../errors.ts";
import type { EventRecorder } from "../events/recorder.ts";
import { logRarely } from "../events/system-log.ts";
import { Mutex } from "../mutex.ts";
import type { Network } from "../network/network.ts";
import { covers, protectedFrom } from "../network/protection.ts";
import { formatAddress } from "../packet/address.ts";
import { groupsOf, type Policy } from "../policy/policy.ts";
import { matchAddress } from "../rules/explain.ts";
import { type AddressFacts, planAddresses } from "./address-plan.ts";
import type { Marks } from "./marks.ts";
import { OpenConnections } from "./open-connections.ts";
import type { RuleSupervisor } from "./supervisor.ts";

/** Does what no verdict on a packet can: cuts open connections, and keeps the kernel's sets of addresses current. */
export class ConnectionCutter {
  connectionsCut = 0;
  readonly connections: OpenConnections;
  private readonly conntrack = new Conntrack();
  private readonly sweeping = new Mutex();
  private readonly supervisor: RuleSupervisor;
  private readonly marks: Marks;
  private readonly network: Network;
  private readonly recorder: EventRecorder;
  /** Of the addresses' plan that the supervisor has. */
  private signature: string | undefined;

  constructor(supervisor: RuleSupervisor, marks: Marks, network: Network, recorder: EventRecorder) {
    this.supervisor = supervisor;
    this.marks = marks;
    this.network = network;
    this.recorder = recorder;
    this.connections = new OpenConnections(this.conntrack, marks);
  }

  check(): void {
    if (!this.sweeping.isBusy && this.connections.needsSweep)
      void this.sweeping.run(() => this.connections.sweep()).catch(warnOfConntrack);
  }

  /** Returns the keys of the TCP flows that it has cut. */
  async cutBlocked(policy: Policy): Promise<Int32Array[]> {
    const cuts = (await this.connections.cut(policy).catch(warnOfConntrack)) ?? [];
    this.connectionsCut += cuts.length;
    for (const cut of cuts) this.recorder.noteCut(cut);
    return cuts.filter(({ protocol }) => protocol !== "quic").map(({ key }) => key);
  }

  async applyAddresses(facts: AddressFacts, policy: Policy): Promise<void> {
    const plan = planAddresses(facts);
    const signature = JSON.stringify(plan ?? null);
    if (signature === this.signature) return;
    this.signature = signature;
    await this.supervisor.setAddresses(plan);
    if (plan) await this.reclaimOffloaded(facts, policy).catch(warnOfConntrack);
  }

  /** The sets act on every packet, but an offloaded connection's packets do not come past them. */
  private async reclaimOffloaded({ inForce, banned, protection }: AddressFacts, policy: Policy): Promise<void> {
    const isProtected = protectedFrom(protection);
    const isBanned = (address: Uint8Array): boolean => covers(banned, address) && !isProtected("bans", address);
    for (const connection of await this.conntrack.select(({ offloaded }) => offloaded)) {
      const [client, server] = [connection.original.source, connection.reply.source];
      const groups = groupsOf(inForce.rules.groups, client, this.network.macOf(formatAddress(client)));
      if (!isProtected("lists", server) && matchAddress(inForce, server, policy.listsFor(groups))?.blocked) {
        this.conntrack.remark(connection, this.marks.block, this.marks.mask);
      } else if (isBanned(client) || isBanned(server)) this.conntrack.remark(connection, 0, 0);
    }
  }
}

function warnOfConntrack(error: unknown): undefined {
  logRarely("error", "conntrack", `open connections cannot be cut: ${describeError(error)}`);
}
