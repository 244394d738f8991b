/** Bytes of one hello, request head or DNS message that are reassembled. */
export const MAX_MESSAGE = 65 * 1024;
/** Separate pieces of one such message that may wait for the gaps between them. */
export const MAX_PIECES = 1024;

/** Unfinished messages: in all, for one client address, and their age in milliseconds. */
export const MAX_PENDING = { flows: 4096, bytes: 8 * 1024 * 1024 };
export const MAX_PENDING_PER_CLIENT = { flows: 512, bytes: 1024 * 1024 };
export const MAX_PENDING_AGE = 120_000;

/** Flows whose position and verdict are remembered, and for how many idle milliseconds. */
export const MAX_FLOWS = 32_768;
export const MAX_FLOW_AGE = 600_000;

/** With more segments and bytes than these that no reader knows, and no word from the server, we let a flow go. */
export const UNRECOGNISED = { segments: 16, bytes: 16 * 1024 };
/** Initial packets that are decrypted in one UDP packet. Offload joins at most 128 datagrams. */
export const MAX_INITIALS = 128;
