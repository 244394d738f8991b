import { Hook, type LoggedPacket, type PacketLog, type Queue, type QueuedPacket } from "../../ffi/index.ts";
import type { StateBits } from "../firewall/state-bits.ts";
import type { Outcome } from "../flow/outcome.ts";
import type { Packet } from "../packet/packet.ts";

/** The kernel doubles it. It holds some 8,000 small packets. */
export const SOCKET_BUFFER = 4 * 1024 * 1024;

/** What a worker must know of our rules. */
export interface RuleFacts {
  bits: StateBits;
  /** The action is "reject". */
  rejects: boolean;
  /** The indexes of the bridges' ports whose visitors are not judged. */
  outsidePorts: number[];
}

export interface SourceOptions {
  number: number;
  failClosed: boolean;
  /** Undefined when the rules that feed us are the owner's. */
  firewall: RuleFacts | undefined;
  wakeFd: number;
  inspect(packet: Packet, bytes: Buffer, start: number, end: number): Outcome;
  onError(error: unknown): void;
}

/** A way in which live packets reach the inspector. */
export interface Source {
  socket: Queue | PacketLog;
  /** How often it has looked a connection up in conntrack, as it does for each refusal. */
  lookups?: number;
  update(firewall: RuleFacts): void;
}

export function noteOrigin(packet: Packet, { hook, hardwareAddress }: QueuedPacket | LoggedPacket): void {
  packet.mac = hardwareAddress;
  packet.sent = hook === Hook.output;
  packet.received = hook === Hook.input;
}
