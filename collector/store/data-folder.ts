// The collector's data folder: its lock, its segment files, and reading them back at a start.
import {
  createReadStream,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { splitLines } from "../files/lines.js";
import { readRequest } from "../otlp/request.js";
import type { RecordBatch } from "../otlp/shapes.js";
import { FileSegment, type LinePosition } from "./segment.js";

const NAME = /^v(\d+)-(\d{8,})-(?:traces|logs)\.jsonl$/;

/** The locks that this process holds. A lock with its pid that is not here is from an earlier process. */
const held = new Set<string>();

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}

/** The data folder of one collector. It touches no file there but its own. */
export class DataFolder {
  readonly #dir: string;
  readonly #lock: string;
  readonly #numbers: number[];
  /** The highest segment number in use. */
  #last: number;

  private constructor(dir: string, numbers: number[]) {
    this.#dir = dir;
    this.#lock = join(dir, "collector.lock");
    this.#numbers = numbers;
    this.#last = numbers.at(-1) ?? 0;
  }

  /** Makes the folder if it is missing, checks the format version of its files, and locks it. */
  static open(dir: string): DataFolder {
    mkdirSync(dir, { recursive: true });
    const names = readdirSync(dir).flatMap((name) => [NAME.exec(name)].filter((match) => match !== null));
    const foreign = names.find((match) => match[1] !== "1");
    if (foreign) {
      throw new Error(
        `${dir} holds format version ${foreign[1]}, and this collector reads version 1. Upgrade Lyceum or use another folder.`,
      );
    }
    const numbers = [...new Set(names.map((match) => Number(match[2])))].sort((a, b) => a - b);
    const folder = new DataFolder(dir, numbers);
    folder.#claim();
    return folder;
  }

  /** The segments that were there at opening, oldest first. */
  existing(): FileSegment[] {
    return this.#numbers.map((number) => new FileSegment(this.#dir, number));
  }

  /** A new segment. Old ones are never appended to, since a crash may have cut their last line. */
  create(): FileSegment {
    return new FileSegment(this.#dir, ++this.#last);
  }

  release(): void {
    if (held.delete(this.#lock)) rmSync(this.#lock, { force: true });
  }

  #claim(): void {
    if (existsSync(this.#lock)) {
      const pid = Number(readFileSync(this.#lock, "utf8"));
      if (pid === process.pid ? held.has(this.#lock) : isRunning(pid)) {
        throw new Error(
          `Another collector (process ${pid}) is using ${this.#dir}. Stop it or use another folder; if there is none, delete ${this.#lock}.`,
        );
      }
      rmSync(this.#lock, { force: true });
    }
    writeFileSync(this.#lock, String(process.pid), { flag: "wx" });
    held.add(this.#lock);
  }
}

/** Reads a segment's files back. A damaged line is skipped, and each damaged file is reported once. */
export async function* replay(
  segment: FileSegment,
  warn: (message: string) => void,
): AsyncGenerator<[RecordBatch, LinePosition]> {
  for (const signal of ["traces", "logs"] as const) {
    const path = segment.path(signal);
    if (!existsSync(path)) continue;
    segment.bytes += statSync(path).size;
    let damaged = 0;
    let first = 0;
    for await (const { text, number, offset, length, ended } of splitLines(createReadStream(path))) {
      let batches: RecordBatch[] = [];
      try {
        ({ batches } = readRequest(JSON.parse(text ?? ""), signal));
      } catch {
        // A cut-off last line is not reported: its request was never acknowledged to the sender.
        if (ended && damaged++ === 0) first = number;
      }
      const line = { segment, signal, offset, length };
      for (const batch of batches) yield [batch, line];
    }
    if (damaged > 0) warn(`${path}:${first}: skipped a damaged line${damaged > 1 ? ` and ${damaged - 1} more` : ""}.`);
  }
}
