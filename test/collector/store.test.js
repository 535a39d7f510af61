import { appendFileSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startCollector } from "lyceum/collector";
import { expect, onTestFinished, test } from "vitest";
import { scratchFolder, startNode } from "../support/processes.js";
import { collectors } from "./fixtures/collectors.js";
import { call, log, order, post, requests, send, traceId } from "./fixtures/records.js";

const start = collectors(onTestFinished);
const numbers = (traces) => traces.map(({ id }) => Number.parseInt(id, 16));
const calls = (count) =>
  Array.from({ length: count }, (_, n) => call({ trace: n + 1, id: 1, from: n, to: n + 1 + ((n * 37) % 101) })).flat();

test.each([
  [{}, [3, 2, 1]],
  [{ order: "oldest", limit: 2 }, [1, 2]],
  [{ order: "slowest" }, [2, 1, 3]],
  [{ failed: true }, [1]],
  [{ minDuration: 100 }, [2, 1]],
  [{ agent: "BILLING" }, [1]],
  [{ agent: "reserve" }, []],
  [{ action: "reserve" }, [1]],
  [{ call: "call-3-1" }, [3]],
  [{ text: "carderror stock" }, [1]],
  [{ text: "call-2-1" }, [2]],
  [{ text: traceId(3) }, [3]],
  [{ agent: "counter", minDuration: 100 }, [2]],
])("finds traces by %j", async (query, found) => {
  const collector = await start([
    ...order(),
    ...call({ trace: 2, id: 1, from: 10, to: 510 }),
    ...call({ trace: 3, id: 1, from: 20 }),
  ]);
  expect(numbers(collector.traces(query))).toEqual(found);
});

test("gives the same first few as a whole list does", async () => {
  const collector = await start(calls(100));
  for (const order of ["newest", "oldest", "slowest"]) {
    expect(collector.traces({ order, limit: 7 })).toEqual(collector.traces({ order }).slice(0, 7));
  }
});

test("keeps OTLP JSON Lines that another collector accepts, and reopens them", async () => {
  const dir = scratchFolder();
  const records = [...order(), log({ trace: 0, message: "outside" })];
  const first = await start(records, { dir });
  await first.close();
  expect(readdirSync(dir)).toEqual(["v1-00000001-logs.jsonl", "v1-00000001-traces.jsonl"]);

  const other = await start();
  for (const signal of ["traces", "logs"]) {
    const lines = readFileSync(join(dir, `v1-00000001-${signal}.jsonl`), "utf8")
      .trimEnd()
      .split("\n");
    for (const line of lines) await post(other, signal, line);
  }
  const reopened = await start(records, { dir });
  for (const collector of [other, reopened]) {
    expect(collector.trace(traceId(1))).toEqual(first.trace(traceId(1)));
    expect(collector.looseLogs()).toEqual(first.looseLogs());
  }
});

test("reopens past a damaged line and a cut-off one", async () => {
  const dir = scratchFolder();
  await (await start(order(), { dir })).close();
  appendFileSync(join(dir, "v1-00000001-traces.jsonl"), 'damaged\n{"resourceSpans":[{"reso');
  const reopened = await start(order(2), { dir });
  expect(reopened.traces().map(({ spanCount }) => spanCount)).toEqual([10, 10]);
  expect(reopened.warnings).toEqual([expect.stringMatching(/traces\.jsonl:5: skipped a damaged line\.$/)]);
});

test.each(["a folder", "memory"])("drops the oldest traces to stay within its bound in %s", async (where) => {
  const folder = scratchFolder({ "notes.txt": "not the collector's" });
  const dir = where === "memory" ? undefined : folder;
  const collector = await start(calls(1000), { dir, maxBytes: 200_000 });
  const kept = numbers(collector.traces());
  expect(kept.length).toBeGreaterThan(200);
  expect(kept).toEqual(kept.map((_, index) => 1000 - index));
  expect(collector.trace(traceId(1))).toBeUndefined();
  expect(collector.report()).toContain(`${1000 - kept.length} older traces did not fit`);
  const sizes = readdirSync(folder)
    .filter((name) => name.startsWith("v1-"))
    .map((name) => statSync(join(folder, name)).size);
  expect(sizes.reduce((sum, size) => sum + size, 0)).toBeLessThanOrEqual(200_000);
  expect(readdirSync(folder)).toContain("notes.txt");
});

test("asks the sender to try again when it can't write, and loses nothing", async () => {
  const dir = join(scratchFolder(), "data");
  const collector = await start([], { dir });
  rmSync(dir, { recursive: true });
  const response = await post(collector, "traces", requests(order()).traces);
  expect([response.status, response.headers.get("retry-after")]).toEqual([503, "1"]);
  mkdirSync(dir);
  await send(collector, order());
  expect(collector.trace(traceId(1)).spans).toHaveLength(10);
});

test("refuses a folder that is in use, but takes one whose collector died", async () => {
  const dir = scratchFolder();
  const first = await start([], { dir });
  await expect(startCollector({ dir })).rejects.toThrow(/Another collector \(process \d+\) is using/);
  await first.close();
  const gone = startNode(["-e", ""]);
  await gone.ended;
  writeFileSync(join(dir, "collector.lock"), String(gone.child.pid));
  expect((await start(order(), { dir })).traces()).toHaveLength(1);
});

test("refuses a later format, and a bound too small to use", async () => {
  await expect(startCollector({ dir: scratchFolder({ "v2-00000001-traces.jsonl": "" }) })).rejects.toThrow(
    /format version 2/,
  );
  await expect(startCollector({ maxBytes: 10 })).rejects.toThrow(/at least 65536/);
});
