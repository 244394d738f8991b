// RFC 9001, section 5. The keys of a client's Initial packets follow from the first connection id that it sends.
import { createCipheriv, createDecipheriv, createHmac } from "node:crypto";
import type { QuicVersion } from "./quic-versions.ts";

const SAMPLE_OFFSET = 4;
const SAMPLE_SIZE = 16;
const TAG_SIZE = 16;

function hmac(key: Uint8Array, data: Uint8Array): Buffer {
  return createHmac("sha256", key).update(data).digest();
}

/** HKDF-Expand-Label of RFC 8446, for at most one block. */
function expandLabel(secret: Buffer, label: string, length: number): Buffer {
  const info = Buffer.from(`\0${String.fromCharCode(length, 6 + label.length)}tls13 ${label}\0\x01`, "latin1");
  return hmac(secret, info).subarray(0, length);
}

/** RFC 9000, appendix A.3: the number nearest to `expected` that ends in these bytes. */
function expandPacketNumber(truncated: number, size: number, expected: number): number {
  const window = 2 ** (8 * size);
  return truncated + Math.max(0, Math.round((expected - truncated) / window)) * window;
}

export class InitialKeys {
  readonly key: Buffer;
  readonly iv: Buffer;
  readonly hp: Buffer;
  private expected = 0;

  constructor(version: QuicVersion, connectionId: Uint8Array) {
    const secret = expandLabel(hmac(version.salt, connectionId), "client in", 32);
    this.key = expandLabel(secret, `${version.label} key`, 16);
    this.iv = expandLabel(secret, `${version.label} iv`, 12);
    this.hp = expandLabel(secret, `${version.label} hp`, 16);
  }

  /** The frames of the packet from `start` to `end`; undefined if it was not sealed with these keys. */
  open(bytes: Buffer, start: number, numberOffset: number, end: number): Buffer | undefined {
    const sample = numberOffset + SAMPLE_OFFSET;
    if (sample + SAMPLE_SIZE > end) return undefined;
    const mask = createCipheriv("aes-128-ecb", this.hp, null).update(bytes.subarray(sample, sample + SAMPLE_SIZE));
    const first = bytes[start] ^ (mask[0] & 0x0f);
    const size = (first & 3) + 1;
    const header = Buffer.from(bytes.subarray(start, numberOffset + size));
    header[0] = first;
    for (let index = 0; index < size; index++) header[numberOffset - start + index] ^= mask[1 + index];
    const number = expandPacketNumber(header.readUIntBE(numberOffset - start, size), size, this.expected);

    const nonce = Buffer.from(this.iv);
    nonce.writeInt32BE(nonce.readInt32BE(8) ^ number, 8);
    const decipher = createDecipheriv("aes-128-gcm", this.key, nonce);
    decipher.setAAD(header);
    decipher.setAuthTag(bytes.subarray(end - TAG_SIZE, end));
    const frames = decipher.update(bytes.subarray(numberOffset + size, end - TAG_SIZE));
    try {
      decipher.final();
    } catch {
      return undefined; // A server's Initial, or one under an earlier connection id's keys.
    }
    this.expected = Math.max(this.expected, number + 1);
    return frames;
  }
}
