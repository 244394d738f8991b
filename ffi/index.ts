export { findBinder, type QueueCounters, readQueueCounters } from "./bindings.ts";
export { preloadLibraries } from "./libraries.ts";
export { type LoggedPacket, PacketLog, type PacketLogOptions } from "./packet-log.ts";
export { Queue, type QueueFlags, type QueueOptions } from "./queue.ts";
export { Hook, type QueuedPacket, type RetainedPacket } from "./queued-packet.ts";
export { hasNetAdmin, SystemError } from "./system-error.ts";
export { Verdict } from "./verdicts.ts";
