// TCP streams for the inspector, and the ways in which a network may deliver them.
import * as fc from "fast-check";
import {
  bytes,
  clientHello,
  dnsMessage,
  httpRequest,
  overTcp,
  split,
  tcpPacket,
  tlsHello,
  tlsRecords,
} from "./wire.ts";

export const SYN = 2;
export const post = (host, framing, body) => bytes(`POST / HTTP/1.1\r\nHost: ${host}\r\n${framing}\r\n\r\n`, body);
export const decoy = httpRequest("blocked.in-a-body.example");

/** Each ends with a message for `name`, after one for first.example if it has two. */
export const CONVERSATIONS = {
  tls: (name) => tlsHello(name, { before: 200, after: 100 }),
  records: (name) => tlsRecords(clientHello(name, { before: 50 }), 33),
  http: (name) => httpRequest(name),
  body: (name) =>
    bytes(post("first.example", `Content-Length: ${decoy.length + 1}`, bytes(0, decoy)), httpRequest(name)),
  chunks: (name) =>
    bytes(
      post("first.example", "Transfer-Encoding: chunked", `5\r\n\0\0\0\0\0\r\n1\r\n\n\r\n0\r\nA: b\r\n\r\n`),
      httpRequest(name),
    ),
  tunnel: (name) => bytes("CONNECT first.example:443 HTTP/1.1\r\n\r\n", tlsHello(name)),
  dns: (name) => bytes(overTcp(dnsMessage("first.example")), overTcp(dnsMessage(name))),
};

export class Connection {
  constructor(pipeline, { isn = 1000, serverIsn = 0, syn = true, ...route } = {}) {
    Object.assign(this, { pipeline, isn, serverIsn, route });
    if (syn) pipeline.feed(tcpPacket("", { ...route, seq: isn, flags: SYN }));
  }

  /** `heard` is how many bytes the server has sent. */
  send({ offset = 0, data, heard = 0 }, now = 0) {
    return this.pipeline.feed(
      tcpPacket(data, { ...this.route, seq: this.isn + 1 + offset, ack: this.serverIsn + 1 + heard }),
      now,
    );
  }
}

/** Pieces of two different splittings, so that they overlap and repeat, in any order. */
export const deliveries = (whole, maxCuts) =>
  fc
    .tuple(
      fc.array(fc.nat(whole.length), { maxLength: maxCuts }),
      fc.array(fc.nat(whole.length), { maxLength: 3 }),
      fc.nat(3),
    )
    .map(([cuts, others, extra]) => [...split(whole, cuts), ...split(whole, others).slice(0, extra)])
    .chain((pieces) => fc.shuffledSubarray(pieces, { minLength: pieces.length }));
export const isns = fc.constantFrom(0, 0x7fffff80, 0xffffff80);
