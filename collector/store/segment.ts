// Segments, the pieces in which the store keeps its JSON lines, in memory or in files.
import { closeSync, ftruncateSync, openSync, readSync, rmSync, writeSync } from "node:fs";
import { join } from "node:path";
import type { StoredSignal } from "../otlp/shapes.js";

/** Where one stored export request is. */
export interface LinePosition {
  segment: Segment;
  signal: StoredSignal;
  offset: number;
  length: number;
}

/** A stretch of the store's history. Lines are added to the newest, and the oldest is dropped whole. */
export interface Segment {
  bytes: number;
  append(signal: StoredSignal, text: string): LinePosition;
  read(line: LinePosition): string;
  /** Ends writing. Reading still works. */
  seal(): void;
  remove(): void;
}

/** A segment in buffers, outside the JavaScript heap. */
export class MemorySegment implements Segment {
  bytes = 0;
  readonly #lines: Buffer[] = [];

  append(signal: StoredSignal, text: string): LinePosition {
    const bytes = Buffer.from(text);
    this.bytes += bytes.length;
    return { segment: this, signal, offset: this.#lines.push(bytes) - 1, length: bytes.length };
  }

  read(line: LinePosition): string {
    return String(this.#lines[line.offset]);
  }

  seal(): void {}

  remove(): void {
    this.#lines.length = 0;
  }
}

/** A segment as two JSON Lines files, since OTLP's file format keeps each signal apart. */
export class FileSegment implements Segment {
  bytes = 0;
  readonly #stem: string;
  readonly #open = new Map<StoredSignal, { fd: number; size: number }>();

  constructor(dir: string, number: number) {
    this.#stem = join(dir, `v1-${String(number).padStart(8, "0")}`);
  }

  path(signal: StoredSignal): string {
    return `${this.#stem}-${signal}.jsonl`;
  }

  append(signal: StoredSignal, text: string): LinePosition {
    const file = this.#open.get(signal) ?? { fd: openSync(this.path(signal), "wx", 0o600), size: 0 };
    this.#open.set(signal, file);
    const bytes = Buffer.from(`${text}\n`);
    const offset = file.size;
    try {
      for (let done = 0; done < bytes.length; ) {
        done += writeSync(file.fd, bytes, done, bytes.length - done, offset + done);
      }
    } catch (error) {
      // A full disk must not leave half a line for the next one to join.
      ftruncateSync(file.fd, offset);
      throw error;
    }
    file.size += bytes.length;
    this.bytes += bytes.length;
    return { segment: this, signal, offset, length: bytes.length - 1 };
  }

  read({ signal, offset, length }: LinePosition): string {
    const fd = openSync(this.path(signal), "r");
    try {
      const bytes = Buffer.allocUnsafe(length);
      return bytes.toString("utf8", 0, readSync(fd, bytes, 0, length, offset));
    } finally {
      closeSync(fd);
    }
  }

  seal(): void {
    for (const { fd } of this.#open.values()) closeSync(fd);
    this.#open.clear();
  }

  remove(): void {
    this.seal();
    rmSync(this.path("traces"), { force: true });
    rmSync(this.path("logs"), { force: true });
  }
}
