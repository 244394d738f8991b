import { findAttribute, NETLINK_NETFILTER, NetlinkSocket, NFGENMSG_SIZE } from "./netlink.ts";

const NFNL_SUBSYS_NFTABLES = 10;
const NFT_MSG_GETGEN = 16;
const NFTA_GEN_ID = 1;

let socket: NetlinkSocket | undefined;

/** A number that changes with every change to the nf_tables ruleset; undefined on a kernel without nf_tables. */
export function readRulesetGeneration(): number | undefined {
  socket ??= new NetlinkSocket(NETLINK_NETFILTER);
  let generation: number | undefined;
  socket.request((NFNL_SUBSYS_NFTABLES << 8) | NFT_MSG_GETGEN, 0, [new Uint8Array(NFGENMSG_SIZE)], (_type, body) => {
    generation = findAttribute(body, NFTA_GEN_ID, NFGENMSG_SIZE)?.readUInt32BE(0);
  });
  return generation;
}
