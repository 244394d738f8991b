// Builders of what travels on the wire, written from the specifications and sharing no code with the readers.
import { createCipheriv, createHmac } from "node:crypto";
import { parseAddress } from "../../src/packet/address.ts";

export const bytes = (...parts) =>
  Buffer.concat(parts.map((part) => (typeof part === "number" ? Buffer.of(part) : Buffer.from(part, "latin1"))));
export const hex = (text) => Buffer.from(text.replace(/\s/g, ""), "hex");
export const u16 = (value) => Buffer.of(value >> 8, value);
export const u32 = (value) => Buffer.of(value >>> 24, value >> 16, value >> 8, value);
const sized = (size, ...parts) => bytes(u32(bytes(...parts).length).subarray(4 - size), ...parts);

export function split(whole, cuts) {
  const edges = [...new Set([0, ...cuts.map((cut) => cut % whole.length), whole.length])].sort((a, b) => a - b);
  return edges.slice(1).map((end, index) => ({ offset: edges[index], data: whole.subarray(edges[index], end) }));
}

/** `before` and `after` are bytes of padding extensions around the name. */
export function clientHello(name, { before = 0, after = 0, extra = [] } = {}) {
  const padding = (type, size) => (size > 0 ? [u16(type), sized(2, Buffer.alloc(size, 0xa5))] : []);
  const serverName = name === undefined ? [] : [u16(0), sized(2, sized(2, 0, sized(2, name)))];
  const extensions = sized(2, ...padding(0x0a0a, before), ...serverName, ...extra, ...padding(0x1a1a, after));
  return bytes(
    1,
    sized(
      3,
      u16(0x0303),
      Buffer.alloc(32, 7),
      sized(1, Buffer.alloc(32, 9)),
      sized(2, u16(0x1301)),
      sized(1, 0),
      extensions,
    ),
  );
}

export function tlsRecords(handshake, size = 16_384) {
  const cuts = Array.from({ length: Math.ceil(handshake.length / size) }, (_, index) => index * size);
  return bytes(...split(handshake, cuts).map(({ data }) => bytes(22, u16(0x0301), sized(2, data))));
}

export const tlsHello = (name, options) => tlsRecords(clientHello(name, options));
export const httpRequest = (host, path = "/") => bytes(`GET ${path} HTTP/1.1\r\nHost: ${host}\r\nAccept: */*\r\n\r\n`);

export const dnsName = (name) =>
  bytes(
    ...name
      .split(".")
      .filter(Boolean)
      .map((label) => sized(1, label)),
    0,
  );
export const dnsRecord = (owner, type, data) =>
  bytes(typeof owner === "string" ? dnsName(owner) : owner, u16(type), u16(1), u32(60), sized(2, data));
export const overTcp = (message) => sized(2, message);

export function dnsMessage(name, { id = 0x1234, type = 1, answers, additional = [] } = {}) {
  const header = bytes(
    u16(id),
    u16(answers ? 0x81a0 : 0x0100),
    u16(1),
    u16(answers?.length ?? 0),
    u16(0),
    u16(additional.length),
  );
  return bytes(header, dnsName(name), u16(type), u16(1), ...(answers ?? []), ...additional);
}

const varint = (value) =>
  value < 64 ? Buffer.of(value) : value < 16_384 ? u16(value | 0x4000) : u32(value | 0x80000000);
export const cryptoFrame = (offset, data) => bytes(6, varint(offset), varint(data.length), data);

export const QUIC = {
  v1: { number: 1, type: 0, label: "quic", salt: "38762cf7f55934b34d179ae6a4c80cadccbb7f0a" },
  v2: { number: 0x6b3343cf, type: 1, label: "quicv2", salt: "0dede3def700a6db819381be6e269dcbf9bd2ed9" },
};

/** A client's Initial of 1200 bytes or more. `keyId` is the connection id that its keys come from. */
export function quicInitial(
  frames,
  { version = QUIC.v1, id = hex("8394c8f03e515708"), keyId = id, number = 0, numberSize = 4, token = "" } = {},
) {
  const hmac = (key, data) => createHmac("sha256", key).update(data).digest();
  const expand = (secret, label, size) =>
    hmac(secret, bytes(u16(size), sized(1, `tls13 ${label}`), 0, 1)).subarray(0, size);
  const secret = expand(hmac(hex(version.salt), keyId), "client in", 32);
  const [key, iv, hp] = [
    ["key", 16],
    ["iv", 12],
    ["hp", 16],
  ].map(([label, size]) => expand(secret, `${version.label} ${label}`, size));

  const start = bytes(
    0xc0 | (version.type << 4) | (numberSize - 1),
    u32(version.number),
    sized(1, id),
    0,
    varint(token.length),
    token,
  );
  const payload = bytes(frames, Buffer.alloc(Math.max(0, 1200 - start.length - 2 - numberSize - frames.length - 16)));
  const header = bytes(start, u16(0x4000 | (numberSize + payload.length + 16)), u32(number).subarray(4 - numberSize));
  const cipher = createCipheriv("aes-128-gcm", key, bytes(iv.subarray(0, 8), u32(iv.readUInt32BE(8) ^ number))).setAAD(
    header,
  );
  const packet = bytes(header, cipher.update(payload), cipher.final(), cipher.getAuthTag());

  const numberAt = header.length - numberSize;
  const mask = createCipheriv("aes-128-ecb", hp, null).update(packet.subarray(numberAt + 4, numberAt + 20));
  packet[0] ^= mask[0] & 0x0f;
  for (let index = 0; index < numberSize; index++) packet[numberAt + index] ^= mask[1 + index];
  return packet;
}

/** A hello in two Initials, with the name in the second, as a browser's often is. */
export function quicFlight(name, options = {}) {
  const pieces = split(clientHello(name, { before: 1400 }), [1000]);
  return pieces.map(({ offset, data }, number) => quicInitial(cryptoFrame(offset, data), { ...options, number }));
}

export function checksum(data) {
  let sum = 0;
  for (let at = 0; at < data.length; at += 2) sum += (data[at] << 8) | (data[at + 1] ?? 0);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return ~sum & 0xffff;
}

/** `options` are IPv4 options. `extensions` are IPv6 extension headers, as [type, bytes after the first]. */
export function ipPacket(
  protocol,
  body,
  { from = "192.0.2.2", to = "198.51.100.2", options = "", extensions = [], fragment = 0, id = 1, hops = 64 } = {},
) {
  const addresses = bytes(parseAddress(from), parseAddress(to));
  if (addresses.length === 32) {
    const chain = extensions.map(([, rest], index) => bytes(extensions[index + 1]?.[0] ?? protocol, rest));
    return bytes(
      u32(0x60000000),
      u16(bytes(...chain, body).length),
      extensions[0]?.[0] ?? protocol,
      hops,
      addresses,
      ...chain,
      body,
    );
  }
  const size = 20 + options.length;
  const header = bytes(
    0x40 | (size / 4),
    0,
    u16(size + body.length),
    u16(id),
    u16(fragment),
    hops,
    protocol,
    u16(0),
    addresses,
    options,
  );
  header.writeUInt16BE(checksum(header), 10);
  return bytes(header, body);
}

function withChecksum(protocol, segment, at, route) {
  const pseudo = bytes(
    parseAddress(route.from ?? "192.0.2.2"),
    parseAddress(route.to ?? "198.51.100.2"),
    u16(protocol),
    u16(segment.length),
  );
  segment.writeUInt16BE((checksum(bytes(pseudo, segment)) || 0xffff) ^ (route.spoilsChecksum ? 0x1234 : 0), at);
  return ipPacket(protocol, segment, route);
}

export function tcpPacket(
  payload,
  { port = 40_000, toPort = 443, seq = 1, ack = 1, flags = 0x18, tcpOptions = "", urgent = 0, ...route } = {},
) {
  const header = bytes(
    u16(port),
    u16(toPort),
    u32(seq),
    u32(ack),
    (5 + tcpOptions.length / 4) << 4,
    flags,
    u16(65_535),
    u32(urgent),
    tcpOptions,
  );
  return withChecksum(6, bytes(header, payload), 16, route);
}

export function udpPacket(payload, { port = 40_000, toPort = 443, ...route } = {}) {
  return withChecksum(17, bytes(u16(port), u16(toPort), u16(8 + payload.length), u16(0), payload), 6, route);
}

export function pcap(frames, linkType = 101) {
  const records = frames.map((frame, index) =>
    bytes(u32(1_700_000_000 + index), u32(250_000), u32(frame.length), u32(frame.length), frame),
  );
  return bytes(u32(0xa1b2c3d4), u16(2), u16(4), Buffer.alloc(8), u32(262_144), u32(linkType), ...records);
}

export function pcapng(frames, linkType = 101) {
  const block = (type, body) => {
    const padded = bytes(body, Buffer.alloc(-body.length & 3));
    return bytes(u32(type), u32(padded.length + 12), padded, u32(padded.length + 12));
  };
  const seconds = bytes(u16(9), u16(1), 0, 0, 0, 0);
  const packets = frames.map((frame, index) =>
    block(6, bytes(u32(0), u32(0), u32(1_700_000_000 + index), u32(frame.length), u32(frame.length), frame)),
  );
  return bytes(
    block(0x0a0d0d0a, bytes(u32(0x1a2b3c4d), u16(1), u16(0), Buffer.alloc(8, 0xff))),
    block(1, bytes(u16(linkType), u16(0), u32(0), seconds)),
    block(4, u32(0)),
    ...packets,
  );
}
