// Finds telemetry files under some paths, and reads their spans and log records for `lyceum timeline`.
import { readdir, realpath, stat } from "node:fs/promises";
import { join } from "node:path";
import { BadData, isFields } from "../otlp/fields.js";
import { readRequest } from "../otlp/request.js";
import type { RecordBatch } from "../otlp/shapes.js";
import { LogFingerprinter } from "../store/fingerprint.js";
import { documents } from "./documents.js";
import { fromJaeger } from "./jaeger.js";
import { readLogFolderRecord } from "./log-folder-record.js";

/** Takes what is found in files. */
export interface LoadListener {
  add(batches: RecordBatch[], fingerprinter: LogFingerprinter): void;
  /** Something could not be read. `where` is a path, with a line number if there is one. */
  problem(where: string, message: string): void;
  /** A file ends in the middle of a line, as when its process was killed or is still writing. */
  cutOff(where: string): void;
}

const EXTENSIONS = /\.(jsonl?|ndjson)(\.gz)?$/i;
const BATCH_RECORDS = 512;
const MAX_BAD_LINES = 1000;

function explain(error: unknown): string {
  const { code, message } = error as NodeJS.ErrnoException;
  if (code === "ENOENT") return "there is no such file or folder";
  return code?.startsWith("Z_") ? `its gzip data is damaged (${message})` : message;
}

/** A file that was named, or the JSON files under a folder. `seen` guards against links that lead in a circle. */
async function* walk(path: string, named: boolean, seen: Set<string>, listener: LoadListener): AsyncGenerator<string> {
  try {
    const info = await stat(path);
    if (!info.isDirectory()) {
      if (named || (info.isFile() && EXTENSIONS.test(path))) yield path;
      return;
    }
    const real = await realpath(path);
    if (seen.has(real)) return;
    seen.add(real);
    for (const name of (await readdir(path)).sort()) {
      // macOS leaves "._" files of its own beside those it copies.
      if (!name.startsWith("._") && name !== "node_modules") yield* walk(join(path, name), false, seen, listener);
    }
  } catch (error) {
    listener.problem(path, explain(error));
  }
}

async function loadFile(path: string, listener: LoadListener): Promise<void> {
  const fingerprinter = new LogFingerprinter();
  // A log folder's files have one record on each line. Records are gathered into batches, which are stored far more
  // compactly.
  const gathered = new Map<string, RecordBatch>();
  let waiting = 0;
  let bad = 0;
  const flush = () => {
    listener.add([...gathered.values()], fingerprinter);
    gathered.clear();
    waiting = 0;
  };
  const take = (given: unknown, report: (message: string) => void) => {
    const value = isFields(given) && !("v" in given) ? (fromJaeger(given) ?? given) : given;
    if (isFields(value) && ("resourceSpans" in value || "resourceLogs" in value || "resourceMetrics" in value)) {
      for (const signal of ["traces", "logs"] as const) {
        const { batches, rejected, reason } = readRequest(value, signal);
        listener.add(batches, fingerprinter);
        if (reason) report(rejected > 1 ? `${reason} (${rejected} records are invalid)` : reason);
      }
    } else if (isFields(value) && "v" in value) {
      const batch = readLogFolderRecord(value);
      const key = JSON.stringify([batch.signal, batch.resource, batch.scope]);
      const records: unknown[] | undefined = gathered.get(key)?.records;
      if (!records?.push(batch.records[0])) gathered.set(key, batch);
      if (++waiting >= BATCH_RECORDS) flush();
    } else
      report(
        'it is neither a log folder record (with "v") nor OTLP JSON (with "resourceSpans" or "resourceLogs") nor Jaeger JSON (with "data" or "result")',
      );
  };

  try {
    for await (const document of documents(path)) {
      const where = `${path}:${document.line}`;
      const report = (message: string) => {
        if (++bad <= MAX_BAD_LINES) listener.problem(where, message);
      };
      if ("cutOff" in document) listener.cutOff(where);
      else if ("problem" in document) report(document.problem);
      else {
        for (const value of Array.isArray(document.value) ? document.value : [document.value]) {
          try {
            if (bad <= MAX_BAD_LINES) take(value, report);
          } catch (error) {
            if (!(error instanceof BadData)) throw error;
            report(error.message);
          }
        }
      }
      if (bad > MAX_BAD_LINES)
        throw new BadData(`over 1,000 lines are bad, so it was not read past line ${document.line}`);
    }
  } catch (error) {
    if (!(error instanceof BadData || (error as NodeJS.ErrnoException).code)) throw error;
    listener.problem(path, explain(error));
  }
  flush();
}

/** Reads log folders, OTLP JSON and Jaeger's JSON, going on past whatever is wrong. Gives the number of files found. */
export async function load(paths: string[], listener: LoadListener): Promise<number> {
  const seen = new Set<string>();
  let files = 0;
  for (const path of paths) {
    for await (const file of walk(path, true, seen, listener)) {
      files++;
      await loadFile(file, listener);
    }
  }
  return files;
}
