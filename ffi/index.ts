export { findBinder, type QueueCounters, readQueueCounters } from "./bindings.ts";
export { hasNetAdmin, SystemError } from "./errors.ts";
export { preloadLibraries } from "./libraries.ts";
export { type LoggedPacket, PacketLog, type PacketLogOptions } from "./packet-log.ts";
export { Queue, type QueueFlags, type QueueOptions } from "./queue.ts";
export { Hook, type QueuedPacket, type RetainedPacket } from "./queued-packet.ts";
export { Verdict } from "./verdicts.ts";
