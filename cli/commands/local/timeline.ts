// `lyceum timeline`: reads spans and log records from files, and prints their traces. It needs no server.
import { once } from "node:events";
import { parseArgs } from "node:util";
import { load } from "../../../collector/files/loading.js";
import { counted } from "../../../collector/layout/wording.js";
import type { RecordBatch } from "../../../collector/otlp/shapes.js";
import { attribute } from "../../../collector/otlp/values.js";
import { report } from "../../../collector/report/report.js";
import { clip, harmless } from "../../../collector/report/text.js";
import { TraceStore } from "../../../collector/store/trace-store.js";
import { UsageError } from "../../command.js";

export const usage = `Usage: lyceum timeline PATH... [--trace ID | --call ID] [--all] [--json]

Assembles log folders, a collector's data folder, OTLP JSON and the JSON of Jaeger's download
or API into timelines. It needs no server.
Files may be gzipped, in UTF-8 or UTF-16, and from any number of machines.

  --trace ID   Only this trace. The start of its id is enough.
  --call ID    Only the trace of this call.
  --all        Every trace and row, instead of a summary when there are many.
  --json       Print { version, traces, looseLogs } as JSON.

Exits with 1 if nothing was found, or if a file or line could not be read; the rest is still printed.`;

const SHOWN_PROBLEMS = 20;

function warn(message: string): void {
  console.error(`lyceum timeline: ${clip(message, 1000)}`);
}

async function print(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, "drain");
}

/** Prints one JSON document, a trace at a time, since all of them may not fit in one string. */
async function printJson(store: TraceStore, ids: string[], looseLimit: number): Promise<void> {
  // JSON leaves some control characters as they are, and a terminal would act on them.
  const json = (value: unknown) => harmless(JSON.stringify(value));
  await print('{"version":1,"traces":[');
  for (const [index, id] of ids.entries()) await print(`${index > 0 ? "," : ""}\n${json(store.trace(id))}`);
  await print(`\n],"looseLogs":${json(store.looseLogs(looseLimit))}}\n`);
}

/** The ids of the traces that a call is in. */
async function tracesOfCall(paths: string[], call: string): Promise<Set<string | undefined>> {
  const ids = new Set<string | undefined>();
  const add = (batches: RecordBatch[]) => {
    for (const { records } of batches) {
      for (const { traceId, attributes } of records) {
        if (traceId && attribute(attributes, "lyceum.call.id") === call) ids.add(traceId);
      }
    }
  };
  await load(paths, { add, problem() {}, cutOff() {} });
  return ids;
}

export async function run(args: string[]): Promise<number> {
  const { values, positionals: paths } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      trace: { type: "string" },
      call: { type: "string" },
      all: { type: "boolean" },
      json: { type: "boolean" },
    },
  });
  const { call, all, json } = values;
  const trace = values.trace?.toLowerCase();
  if (paths.length === 0) throw new UsageError("name at least one log folder or OTLP JSON file.");
  if (trace !== undefined && call !== undefined) throw new UsageError("give --trace or --call, not both.");
  if (trace !== undefined && !/^[\da-f]{1,32}$/.test(trace)) throw new UsageError("a trace id is up to 32 hex digits.");
  if (call === "") throw new UsageError("--call needs a call id.");

  const store = await TraceStore.open({ maxBytes: 2 ** 31, warn });
  let problems = 0;
  const fill = (wanted: (traceId: string | undefined) => boolean, quietly = false) =>
    load(paths, {
      add(batches, fingerprinter) {
        const chosen = batches.map((batch) => ({ ...batch, records: batch.records.filter((r) => wanted(r.traceId)) }));
        store.add(chosen as RecordBatch[], fingerprinter);
      },
      problem(where, message) {
        if (!quietly && ++problems <= SHOWN_PROBLEMS) warn(`${where}: ${message}.`);
      },
      cutOff(where) {
        if (!quietly) warn(`${where}: skipped an unfinished last line.`);
      },
    });
  const files = await fill((id) => trace === undefined || id?.startsWith(trace) === true);
  if (problems > SHOWN_PROBLEMS) warn(`and ${counted(problems - SHOWN_PROBLEMS, "more problem")}.`);
  // Where the files hold more than the store does, a call's trace may have been dropped: read it again, alone.
  if (call !== undefined && store.held.droppedTraces > 0) {
    const ids = await tracesOfCall(paths, call);
    await fill((id) => ids.has(id), true);
  }

  const ids = store.list({ call, order: "oldest" }).traces.map(({ id }) => id);
  const chosen = trace !== undefined || call !== undefined;
  if (ids.length === 0 && (chosen || store.held.looseLogs === 0)) {
    const wanted = chosen ? (call ? `call ${call}` : `trace ${trace}`) : "span or log record";
    if (problems > 0 && !chosen) return 1;
    if (files > 0) warn(`found no ${wanted} in ${counted(files, "file")}.`);
    else if (problems === 0) warn(`found no .jsonl or .json file in ${paths.join(", ")}.`);
    return 1;
  }
  if (json) await printJson(store, ids, chosen ? 0 : Number.POSITIVE_INFINITY);
  else await print(`${report(store, { traces: chosen ? ids : undefined, all })}\n`);
  const dropped = chosen ? 0 : store.held.droppedTraces;
  if (dropped > 0) warn(`left out ${counted(dropped, "trace")} for lack of room; name fewer files, or use --trace.`);
  return problems > 0 || dropped > 0 ? 1 : 0;
}
