export interface QuicVersion {
  /** The version numbers `first` to `last`. */
  first: number;
  last: number;
  salt: Buffer;
  /** What its key labels begin with. */
  label: string;
  /** The long packet type of an Initial. Each version numbers 0-RTT, Handshake and Retry on from it, modulo 4. */
  initialType: number;
}

function version(first: number, last: number, salt: string, label = "quic", initialType = 0): QuicVersion {
  return { first, last, salt: Buffer.from(salt, "hex"), label, initialType };
}

const V1_SALT = "38762cf7f55934b34d179ae6a4c80cadccbb7f0a";
const DRAFT_29_SALT = "afbfec289993d24c9e9786f19c6111e04390a899";
const DRAFT_23_SALT = "c3eef712c72ebb5a11a7d2432bb46365bef9f502";
const DRAFT_21_SALT = "7fbcdb0e7c66bbe9193a96cd21519ebd7a02644a";

/** The firewall queues exactly these versions. */
export const QUIC_VERSIONS: readonly QuicVersion[] = [
  version(1, 1, V1_SALT), // RFC 9001
  version(0x6b3343cf, 0x6b3343cf, "0dede3def700a6db819381be6e269dcbf9bd2ed9", "quicv2", 1), // RFC 9369
  version(0x709a50c4, 0x709a50c4, "a707c203a59b47184a1d62ca570406ea7ae3e5d3", "quicv2", 1), // Its drafts
  version(0xff000016, 0xff000016, DRAFT_21_SALT),
  version(0xff000017, 0xff00001c, DRAFT_23_SALT),
  version(0xff00001d, 0xff000020, DRAFT_29_SALT),
  version(0xff000021, 0xff000022, V1_SALT),
  version(0xfaceb001, 0xfaceb001, DRAFT_21_SALT), // Meta's mvfst
  version(0xfaceb002, 0xfaceb002, DRAFT_23_SALT),
  version(0xfaceb003, 0xfaceb004, V1_SALT),
  version(0xfaceb00e, 0xfaceb013, DRAFT_23_SALT), // mvfst takes this salt for every version that it gives no other.
  version(0xfaceb014, 0xfaceb015, "ca6b74a5ce82fc04436bf2ea75e78c56c8c08d24"),
  version(0xfacefeed, 0xfacefeed, V1_SALT),
];

/** The version of the long header at `at`; undefined for anything else. */
export function findQuicVersion(bytes: Buffer, at: number, end: number): QuicVersion | undefined {
  if (at + 5 > end || bytes[at] < 0x80) return undefined;
  const number = bytes.readUInt32BE(at + 1);
  for (const known of QUIC_VERSIONS) if (number >= known.first && number <= known.last) return known;
  return undefined;
}
