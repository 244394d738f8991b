import { UserError } from "../errors.ts";
import { formatAddress, parseAddress, parseMac } from "../packet/address.ts";
import { type Group, groupsOf } from "../policy/policy.ts";
import type { Device, Network } from "./network.ts";

/** The groups of a client that someone names by its address or its MAC address. The neighbours supply the other. */
export function findGroups(text: string, groups: readonly Group[], network: Network): number {
  const address = parseAddress(text);
  const mac = address ? network.macOf(formatAddress(address)) : parseMac(text);
  if (mac === undefined)
    throw new UserError(`the client "${text.slice(0, 100)}" is neither an IP address nor a MAC address.`);
  const addresses = address ? [address] : [new Uint8Array(0), ...network.addressesOf(mac)];
  return addresses.reduce((mask, each) => mask | groupsOf(groups, each, mac), 0);
}

export type GroupedDevice = Device & { groups: string[] };

export function listDevices(groups: readonly Group[], network: Network): GroupedDevice[] {
  return network.devices().map((device) => {
    const mask = findGroups(device.mac, groups, network);
    return { ...device, groups: groups.filter((_, index) => mask & (1 << index)).map(({ name }) => name) };
  });
}
