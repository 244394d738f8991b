// Changes to a DNS answer that `readDns` has accepted. All are made in place, and none makes it longer.
import { skipName, skipQuestion, visitRecords } from "./dns.ts";

const OPT = 41;
const SVCB = 64;
const HTTPS = 65;
const AA_AND_TC = 0x06;
const AD = 0x20;
const RA_AND_CD = 0x90;
const NXDOMAIN = 3;

// RFC 9460, section 14.3.2.
const KEY_MANDATORY = 0;
const KEY_ECH = 5;
const KEY_LAST_PRIVATE = 65534;

function countRecords(bytes: Buffer, start: number): number {
  return bytes.readUInt16BE(start + 6) + bytes.readUInt16BE(start + 8) + bytes.readUInt16BE(start + 10);
}

/**
 * Makes the answer say NXDOMAIN, and returns its new end. It has no SOA record, so resolvers do not cache it
 * (RFC 2308, section 5). The OPT record stays: without it they conclude that the server lacks EDNS.
 */
export function rewriteAsNxdomain(bytes: Buffer, start: number, end: number): number {
  const records = skipQuestion(bytes, start, end);
  let opt = 0;
  let optEnd = 0;
  visitRecords(bytes, records, end, countRecords(bytes, start), (type, _data, dataEnd, record) => {
    if (type === OPT && bytes[record] === 0) [opt, optEnd] = [record, dataEnd];
  });
  bytes[start + 2] &= ~AA_AND_TC;
  bytes[start + 3] = (bytes[start + 3] & RA_AND_CD) | NXDOMAIN;
  bytes.fill(0, start + 6, start + 12);
  if (optEnd === 0) return records;
  bytes[start + 11] = 1;
  bytes[opt + 5] = 0; // The upper bits of the response code.
  bytes.copyWithin(records, opt, optEnd);
  return records + optEnd - opt;
}

function parameter(key: number, value: Uint8Array): Buffer {
  return Buffer.concat([Uint8Array.of(key >> 8, key & 0xff, value.length >> 8, value.length & 0xff), value]);
}

function stripRecord(bytes: Buffer, data: number, end: number): boolean {
  const first = skipName(bytes, data + 2, end);
  if (first < 0) return false;
  const kept: Buffer[] = [];
  let found = false;
  let at = first;
  for (; at + 4 <= end; at += 4 + bytes.readUInt16BE(at + 2)) {
    const key = bytes.readUInt16BE(at);
    let value = bytes.subarray(at + 4, at + 4 + bytes.readUInt16BE(at + 2));
    if (key === KEY_MANDATORY) {
      const keys = value;
      value = Buffer.from(keys.filter((_, index) => keys[index & ~1] !== 0 || keys[index | 1] !== KEY_ECH));
      if (value.length === 0) continue;
    }
    if (key === KEY_ECH) found = true;
    else if (key !== KEY_LAST_PRIVATE) kept.push(parameter(key, value));
  }
  if (!found || at !== end) return false;
  const parameters = Buffer.concat(kept);
  bytes.set(parameters, first);
  bytes.set(
    parameter(KEY_LAST_PRIVATE, new Uint8Array(end - first - parameters.length - 4)),
    first + parameters.length,
  );
  return true;
}

/**
 * Takes the ECH configurations out of HTTPS and SVCB records; false if there were none. A private key that
 * clients ignore fills their place, so compression pointers and TCP sequence numbers stay right.
 */
export function stripEch(bytes: Buffer, start: number, end: number): boolean {
  let changed = false;
  const records = skipQuestion(bytes, start, end);
  if (records < 0) return false;
  visitRecords(bytes, records, end, countRecords(bytes, start), (type, data, dataEnd) => {
    if ((type === HTTPS || type === SVCB) && stripRecord(bytes, data, dataEnd)) changed = true;
  });
  if (changed) bytes[start + 3] &= ~AD;
  return changed;
}
