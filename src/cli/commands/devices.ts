import { defineCommand } from "citty";
import { besideConfig, loadConfig, type Paths } from "../../config/config.ts";
import { callDaemon } from "../../daemon/control-socket.ts";
import { UserError } from "../../errors.ts";
import { listDevices } from "../../network/clients.ts";
import { Network } from "../../network/network.ts";
import { readGroups } from "../../rules/in-force.ts";
import { COMMON_FLAGS, pathsOf } from "../options.ts";
import { print, printJson, printTable } from "../output.ts";

function lookAround(paths: Paths): ReturnType<typeof listDevices> {
  const config = loadConfig(paths);
  return listDevices(
    readGroups(config),
    new Network(config.devices.leases && besideConfig(paths, config.devices.leases)),
  );
}

export const devices = defineCommand({
  meta: { name: "devices", description: "Show the devices on the network, with their addresses and groups" },
  args: COMMON_FLAGS,
  async run({ args }) {
    const paths = pathsOf(args);
    const found = await callDaemon(paths.runDir, "devices").catch((error) =>
      error instanceof UserError ? lookAround(paths) : Promise.reject(error),
    );
    if (args.json) return found.forEach(printJson);
    if (found.length === 0) return print("No device has talked to this machine lately.");
    const rows = found.map((device) => [
      device.name ?? "-",
      device.mac,
      device.interface ?? "-",
      device.groups.join(",") || "-",
      device.addresses.join(" "),
    ]);
    printTable([["NAME", "MAC", "INTERFACE", "GROUPS", "ADDRESSES"], ...rows]);
  },
});
