import { NETLINK_NETFILTER, NetlinkSocket } from "./netlink.ts";

const NFNLGRP_NFTABLES = 7;

/** The kernel's announcements of changes to the nf_tables ruleset, which holds iptables-nft's rules too. */
export class RulesetEvents {
  private readonly socket = new NetlinkSocket(NETLINK_NETFILTER, 1 << (NFNLGRP_NFTABLES - 1));

  get fd(): number {
    return this.socket.fd;
  }

  /** Whether the ruleset has changed since the last call. */
  read(): boolean {
    let changed = false;
    const complete = this.socket.readEvents(() => {
      changed = true;
    });
    return changed || !complete;
  }
}
