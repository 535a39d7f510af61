// Appends lines to a file, for the handlers of text files and log folders.
import { closeSync, mkdirSync, openSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { countLoss, describeFailure } from "../otlp/losses.js";
import type { DestinationHandler } from "./handler.js";

const BUFFER_LENGTH = 65_536;

/** A file that lines are appended to. It is made at the first line, and a failure is counted, never thrown. */
export class LineFile {
  readonly #path: string;
  #descriptor: number | undefined;
  /** Whole lines that are not written yet. */
  #text = "";
  /** How many lines of each signal `#text` holds, which are counted as lost if the write fails. */
  #counts = { logs: 0, traces: 0 };

  constructor(path: string) {
    this.#path = path;
  }

  /** Writes at once: the last record before a kill or an endless loop is the one that people look for. */
  addLog(line: string): void {
    this.#text += `${line}\n`;
    this.#counts.logs++;
    this.#write();
  }

  /** Writes by the next turn of the event loop. */
  addSpan(line: string): void {
    if (this.#text === "") setImmediate(() => this.#write());
    this.#text += `${line}\n`;
    this.#counts.traces++;
    if (this.#text.length >= BUFFER_LENGTH) this.#write();
  }

  /** The members that every handler on a file has. */
  lifecycle(): DestinationHandler {
    return {
      place: this.#path,
      flush: async () => this.#write(),
      exit: () => this.#write(),
      close: () => {
        this.#write();
        if (this.#descriptor !== undefined) closeSync(this.#descriptor);
        this.#descriptor = undefined;
      },
    };
  }

  #write(): void {
    if (this.#text === "") return;
    const text = this.#text;
    const counts = this.#counts;
    this.#text = "";
    this.#counts = { logs: 0, traces: 0 };
    try {
      if (this.#descriptor === undefined) {
        mkdirSync(dirname(this.#path), { recursive: true });
        this.#descriptor = openSync(this.#path, "a");
      }
      writeFileSync(this.#descriptor, text);
    } catch (error) {
      for (const signal of ["logs", "traces"] as const) {
        if (counts[signal] > 0) countLoss(this.#path, signal, counts[signal], describeFailure(error));
      }
    }
  }
}
