import { UserError } from "../errors.ts";
import { IptablesBackend } from "./iptables.ts";
import { NftBackend } from "./nft.ts";
import type { Backend, Plan } from "./plan.ts";

const REMEDIES = {
  nft: "it needs the nft command and the modules nft_queue, nft_ct, nft_fib_inet and nft_reject_inet (OpenWrt: kmod-nft-queue)",
  iptables:
    "it needs iptables, ip6tables and the modules xt_NFQUEUE, xt_connmark, xt_conntrack, xt_u32 and xt_addrtype",
};

/** A back end, and the rules of ours that it held when we looked. */
export interface Candidate {
  backend: Backend;
  rules: string;
}

/** In the order of preference. */
export function surveyBackends(): Promise<Candidate[]> {
  const backends = [new NftBackend(), new IptablesBackend()];
  return Promise.all(backends.map(async (backend) => ({ backend, rules: await backend.describe().catch(() => "") })));
}

/** The queue or the log group that such rules feed. */
export function findTarget(rules: string): { kind: "queue" | "log"; number: number } | undefined {
  const [, queue, group] =
    /(?:queue (?:flags \S+ )?(?:to|num)|--queue-(?:num|balance)) (\d+)|log.group (\d+)/.exec(rules) ?? [];
  return queue || group ? { kind: queue ? "queue" : "log", number: Number(queue ?? group) } : undefined;
}

/** Applies the plan with the first back end whose rules the kernel takes, and clears what the others had left. */
export async function installRules(
  candidates: Candidate[],
  choice: string,
  plan: Plan,
): Promise<{ backend: Backend; warnings: string[] }> {
  const failures: string[] = [];
  for (const { backend } of candidates.filter(({ backend }) => choice === "auto" || choice === backend.name)) {
    let warnings: string[];
    try {
      warnings = await backend.apply(plan);
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      failures.push(`${backend.name}: ${REMEDIES[backend.name]}. ${error.message}`);
      if (backend.name === "iptables") await backend.remove().catch(() => {}); // It may have changed some tables.
      continue;
    }
    for (const other of candidates) if (other.backend !== backend && other.rules !== "") await other.backend.remove();
    return { backend, warnings };
  }
  throw new UserError(`cannot install the firewall rules.\n${failures.join("\n")}`);
}
