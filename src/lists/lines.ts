import { MAX_NAME } from "../protocol/name.ts";
import type { Shape } from "./format.ts";

export const MAX_LINE_BYTES = 64 * 1024;

const LF = 0x0a;
const CR = 0x0d;
const DOT = 0x2e;
const MAX_LABEL = 63;

/** 2 for a letter, 1 for the other characters of a label. */
const LABEL_BYTE = new Uint8Array(256).map((_, byte) => {
  const character = String.fromCharCode(byte);
  return /[a-z]/.test(character) ? 2 : Number(/[\d_-]/.test(character));
});

export interface LineHandler {
  /** The line has one of the format's shapes, with the domain from `start` to `end`. */
  shaped(bytes: Buffer, start: number, end: number, shape: Shape, line: number): void;
  other(bytes: Buffer, start: number, end: number, line: number): void;
}

function hasText(bytes: Buffer, at: number, text: string): boolean {
  let index = 0;
  while (index < text.length && bytes[at + index] === text.charCodeAt(index)) index++;
  return index === text.length;
}

/** Strict on purpose: whatever needs a second look (capitals, localhost, an odd last label) goes to the parser. */
function isOrdinaryDomain(bytes: Buffer, start: number, end: number): boolean {
  if (end - start > MAX_NAME || hasText(bytes, start, "local")) return false;
  let label = start;
  let letters = 2;
  for (let at = start; at < end; at++) {
    const kind = LABEL_BYTE[bytes[at]];
    letters &= kind;
    if (kind !== 0) continue;
    if (bytes[at] !== DOT || at === label || at - label > MAX_LABEL) return false;
    label = at + 1;
    letters = 2;
  }
  return label > start && letters === 2 && end - label >= 2 && end - label <= MAX_LABEL;
}

/** Cuts chunks into lines that end in LF, CRLF or CR. An overlong line is passed on cut to one byte over the limit. */
export class LineSplitter {
  private readonly shapes: readonly Shape[];
  private readonly handler: LineHandler;
  private readonly carried = Buffer.allocUnsafeSlow(MAX_LINE_BYTES + 1);
  private carriedLength = 0;
  private afterCr = false;
  private line = 0;

  constructor(shapes: readonly Shape[], handler: LineHandler) {
    this.shapes = shapes;
    this.handler = handler;
  }

  push(chunk: Buffer): void {
    const { length } = chunk;
    let start = 0;
    for (let at = 0; at < length; at++) {
      const byte = chunk[at];
      if (byte > CR || (byte !== LF && byte !== CR)) continue;
      if (this.carriedLength > 0) {
        this.carry(chunk, start, at);
        this.finish();
      } else if (at > start || byte === CR || !this.afterCr) this.emit(chunk, start, at);
      this.afterCr = byte === CR;
      start = at + 1;
    }
    this.carry(chunk, start, length);
  }

  /** Ends the line that has begun, if one has. */
  finish(): void {
    if (this.carriedLength > 0) this.emit(this.carried, 0, this.carriedLength);
    this.carriedLength = 0;
  }

  private carry(chunk: Buffer, start: number, end: number): void {
    if (start < end && this.carriedLength < this.carried.length)
      this.carriedLength += chunk.copy(this.carried, this.carriedLength, start, end);
  }

  private emit(bytes: Buffer, start: number, end: number): void {
    const { shapes } = this;
    this.line++;
    for (let index = 0; index < shapes.length; index++) {
      const shape = shapes[index];
      const from = start + shape.before.length;
      const to = end - shape.after.length;
      if (
        from < to &&
        hasText(bytes, start, shape.before) &&
        hasText(bytes, to, shape.after) &&
        isOrdinaryDomain(bytes, from, to)
      ) {
        this.handler.shaped(bytes, from, to, shape, this.line);
        return;
      }
    }
    if (start < end) this.handler.other(bytes, start, end, this.line);
  }
}
