// Whether a service is blocked for a group, and the least change that makes it otherwise.
import type { ConfigView, ListView } from "../../household/config-view.ts";
import type { OwnNames, OwnRule } from "../../state/own-names.ts";
import { api, type ConfigEditor } from "./api-client.ts";

export interface ServiceBlock {
  /** Rules for a while aside. */
  isBlocked: boolean;
  /** Empty if it is blocked at all times. */
  schedules: string[];
  temporary?: OwnRule;
}

export const isOnlyFor = (list: ListView, group: string): boolean => String(list.groups) === group;
export const isFor = (list: ListView, group: string): boolean => list.groups?.includes(group) ?? true;

function findLists({ lists }: ConfigView, group: string, id: string): ListView[] {
  return lists.filter((list) => list.action === "block" && list.services?.includes(id) && isFor(list, group));
}

function findLasting({ services }: OwnNames, group: string | undefined, id: string): OwnRule | undefined {
  return services.find((rule) => rule.name === id && rule.group === group && !rule.until);
}

export function findServiceBlock(config: ConfigView, rules: OwnNames, group: string, id: string): ServiceBlock {
  const own = findLasting(rules, group, id) ?? findLasting(rules, undefined, id);
  const lists = findLists(config, group, id);
  const isAlways = own !== undefined || lists.some(({ schedules }) => !schedules?.length);
  return {
    isBlocked: own ? own.action === "block" : lists.length > 0,
    schedules: isAlways ? [] : lists.flatMap(({ schedules = [] }) => schedules),
    temporary: rules.services.find((rule) => rule.name === id && rule.group === group && rule.until),
  };
}

/** It edits only the lists that are the group's alone. What others share is overruled for this group. */
export async function setServiceBlocks(
  editor: ConfigEditor,
  group: string,
  ids: string[],
  isWanted: boolean,
): Promise<void> {
  const rules = await api.rules();
  const unlisted = ids.filter((id) => findLists(editor.config, group, id).length === 0);
  if (isWanted && unlisted.length > 0) {
    const name = `${group.slice(0, 55)}-services`;
    const list = editor.config.lists.find((each) => each.name === name);
    if (list && !(isOnlyFor(list, group) && list.action === "block"))
      throw new Error(`The list ${name} is not a block list for ${group} alone. Rename it in config.toml.`);
    await editor.changeList(name, { services: [...(list?.services ?? []), ...unlisted], groups: [group] });
  }
  const listing = isWanted ? [] : ids.flatMap((id) => findLists(editor.config, group, id));
  for (const { name, services = [] } of new Set(listing.filter((list) => isOnlyFor(list, group))))
    await editor.changeList(name, { services: services.filter((id) => !ids.includes(id)) });
  for (const id of ids) {
    const target = { name: id, group, service: true };
    const forEveryone = findLasting(rules, undefined, id);
    const isBlocked = forEveryone ? forEveryone.action === "block" : findLists(editor.config, group, id).length > 0;
    if (isBlocked !== isWanted) await api.setRule(target, isWanted ? "block" : "allow");
    else if (rules.services.some((rule) => rule.name === id && rule.group === group))
      await api.forgetRule(target, false);
  }
}
