import { join } from "node:path";
import * as v from "valibot";
import { Store, Timestamp } from "./store.ts";

const RecordSchema = v.object({
  mac: v.string(),
  /** What it has called itself to the DHCP server. */
  hostName: v.optional(v.string()),
  addresses: v.array(v.string()),
  interface: v.optional(v.string()),
  firstSeen: Timestamp,
  lastSeen: Timestamp,
});

export type DeviceRecord = v.InferOutput<typeof RecordSchema>;

export function devicesStore(stateDir: string): Store<{ devices: DeviceRecord[] }> {
  return new Store(join(stateDir, "devices.json"), v.object({ devices: v.optional(v.array(RecordSchema), () => []) }));
}
