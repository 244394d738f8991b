import { expect, test } from "bun:test";
import { readChunk, readHttp } from "../../src/protocol/http.ts";
import { Expect } from "../../src/protocol/reading.ts";
import { read } from "../support/pipeline.ts";
import { bytes } from "../support/wire.ts";

const withHost = (value) => `GET / HTTP/1.1\r\nHost:${value}\r\n\r\n`;

test.each([
  ["any method", "M-SEARCH * HTTP/1.1\r\nHost: a.example\r\n\r\n", ["a.example"]],
  ["any case, and a port", "get / http/1.0\r\nhOsT: A.Example:8080\r\n\r\n", ["a.example"]],
  ["bare line feeds", "\r\n\nGET / HTTP/1.1\nHost:a.example\n\n", ["a.example"]],
  ["spaces in odd places", "GET  /a b \tHTTP/1.1 \r\nHost \t:\t a.example. \r\n\r\n", ["a.example"]],
  ["a folded field", withHost("\r\n\ta.example"), ["a.example"]],
  [
    "an absolute URI",
    "GET HTTP://user:pw@b.example:81/x?y HTTP/1.1\r\nHost: a.example\r\n\r\n",
    ["b.example", "a.example"],
  ],
  ["an absolute URI with no path", "GET http://b.example HTTP/1.0\r\n\r\n", ["b.example"]],
  ["a URL in the path", "GET /http://b.example/ HTTP/1.1\r\nHost: a.example\r\n\r\n", ["a.example"]],
  ["an @ after the host", "GET http://a.example/@b.example HTTP/1.0\r\n\r\n", ["a.example"]],
  ["CONNECT", "CONNECT a.example:443 HTTP/1.1\r\n\r\n", ["a.example"]],
  ["two hosts", "GET / HTTP/1.1\r\nHost: a.example\r\nHost: b.example\r\n\r\n", ["a.example", "b.example"]],
  [
    "fields that only look like it",
    "GET / HTTP/1.1\r\nX-Host: b.example\r\nHostname: b.example\r\nX: y\r\n Host: b.example\r\n\r\n",
    [],
  ],
  ["an IPv6 literal", withHost(" [2001:DB8::1]:80"), ["2001:db8::1"]],
  ["raw UTF-8", withHost(" m\xc3\xbcnchen.example"), ["xn--mnchen-3ya.example"]],
  ["control characters", withHost(" \x7f\x1b\\.a.example"), ["\\127\\027\\092.a.example"]],
  ["an overlong name", withHost(` ${"x".repeat(300)}.a.example`), [`${"x".repeat(243)}.a.example`]],
])("%s", (_title, text, names) => {
  expect(read(readHttp, bytes(text))).toMatchObject({ status: "done", names, length: text.length });
  for (let size = 1; size < text.length; size++) {
    const partial = read(readHttp, bytes(text.slice(0, size)));
    expect(partial.status).toBe("more");
    expect(names).toEqual(expect.arrayContaining(partial.names));
  }
});

test.each([
  "SSH-2.0-OpenSSH_9.2 Debian\r\n",
  "EHLO a.example\r\n",
  "PRI * HTTP/2.0\r\n",
  "HTTP/1.1 200 OK\r\n",
  "OPTIONS rtsp://a.example RTSP/1.0\r\n",
  "\x13BitTorrent",
  "x".repeat(65),
])("%j is not a request", (text) => expect(read(readHttp, bytes(text)).status).toBe("notMine"));

test.each([
  ["Content-Length: 12", 12, Expect.request],
  ["Content-Length: -5", 0, Expect.request],
  ["Content-Length: 12\r\nTransfer-Encoding: gzip, Chunked", 0, Expect.chunk],
  ["Upgrade: websocket", 0, Expect.anything],
])("after %j", (fields, body, next) => {
  const head = `POST / HTTP/1.1\r\n${fields}\r\n\r\n`;
  expect(read(readHttp, bytes(head))).toMatchObject({ length: head.length + body, next });
});

test.each([
  ["1A;x=y\r\n", { length: 8 + 26, next: Expect.chunk }],
  ["\r\n0\r\nTrailer: x\r\n\r\n", { length: 19, next: Expect.request }],
  ["0\r\n", { status: "more" }],
  ["DELETE / HTTP/1.1\r\n", { status: "notMine" }],
])("the chunk %j", (text, expected) => expect(read(readChunk, bytes(text))).toMatchObject(expected));
