const SLOTS = 4096;
const WAYS = 4;
/** An address's hash, and the two halves of its MAC address. */
const WORDS = 3;

export function createMacMemory(): SharedArrayBuffer {
  return new SharedArrayBuffer(4 * WORDS * SLOTS);
}

function hashAddress(address: Uint8Array): number {
  let hash = address.length;
  for (let index = 0; index < address.length; index++) {
    hash = Math.imul(hash ^ address[index], 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return hash || 1;
}

/**
 * The MAC addresses that DNS queries came from, since an answer does not carry its client's. The workers share it:
 * where NAT redirects DNS, a query and its answer may reach different ones.
 */
export class MacTable {
  private readonly words: Int32Array;
  private victim = 0;

  constructor(memory = createMacMemory()) {
    this.words = new Int32Array(memory);
  }

  get(address: Uint8Array): number {
    const at = this.find(hashAddress(address));
    return at < 0 ? 0 : this.words[at + 1] * 2 ** 24 + this.words[at + 2];
  }

  set(address: Uint8Array, mac: number): void {
    const hash = hashAddress(address);
    let at = this.find(hash);
    if (at < 0) at = this.find(hash, 0);
    if (at < 0) at = this.slot(hash, this.victim++ % WAYS);
    this.words[at + 1] = mac / 2 ** 24;
    this.words[at + 2] = mac % 2 ** 24;
    Atomics.store(this.words, at, hash);
  }

  private slot(hash: number, way: number): number {
    return WORDS * ((hash + way) & (SLOTS - 1));
  }

  private find(hash: number, wanted = hash): number {
    for (let way = 0; way < WAYS; way++)
      if (Atomics.load(this.words, this.slot(hash, way)) === wanted) return this.slot(hash, way);
    return -1;
  }
}
