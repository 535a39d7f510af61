// Fills a collector with spans and measures its memory and how long it takes to answer.
// Usage: node bench/collector.js [--spans 1000000] [--json]
import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, rmSync, statSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { startCollector } from "lyceum/collector";
import { at, call, post, requests, span, traceId } from "../test/collector/fixtures/records.js";

const { values: options } = parseArgs({
  options: { spans: { type: "string", default: "1000000" }, json: { type: "boolean" }, serve: { type: "string" } },
});
const LARGE = 10_000;
const BATCH = 512;

/** The peer: a server that only parses each request, which no OTLP/JSON receiver can do without. */
async function startFloor() {
  const server = createServer(async (request, response) => {
    JSON.parse(await text(request));
    response.end("{}");
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => server.close() };
}

/** Each server has its own process, so that its memory and processor time are its own. */
async function serve(dir) {
  const server = dir ? await startCollector({ dir }) : await startFloor();
  process.on("disconnect", () => server.close());
  process.on("message", () => {
    globalThis.gc();
    const { maxRSS, userCPUTime, systemCPUTime } = process.resourceUsage();
    process.send({
      heap: process.memoryUsage().heapUsed,
      peak: maxRSS * 1024,
      cpu: (userCPUTime + systemCPUTime) / 1e6,
    });
  });
  process.send(server.url);
}

async function launch(dir) {
  const child = fork(fileURLToPath(import.meta.url), [`--serve=${dir}`], { execArgv: ["--expose-gc"] });
  const [url] = await once(child, "message");
  return {
    url,
    async usage() {
      child.send("usage");
      return (await once(child, "message"))[0];
    },
    async stop() {
      child.disconnect();
      await once(child, "exit");
    },
  };
}

/** The hard case for both targets: nearly every call is its own trace, and one large trace is spread among them. */
function* batches(total) {
  const [caller, agent] = [at("shop"), at("orders", 2)];
  const every = Math.max(1, Math.floor(total / LARGE));
  let records = [span({ id: 1, name: "import", to: total, where: caller })];
  for (let n = 0; n < total / 2; n++) {
    const place = n % every === 0 && n / every < LARGE / 2 ? { trace: 1, parent: 1 } : { trace: n + 2 };
    const times = { from: n, to: n + 1.5, served: [n + 0.25, n + 1.25] };
    records.push(...call({ ...place, ...times, id: n * 2 + 2, agentId: `counter-${n % 100}`, caller, agent }));
    if (records.length < BATCH) continue;
    yield requests(records).traces;
    records = [];
  }
  yield requests(records).traces;
}

async function fill(server, total) {
  for (const batch of batches(total)) {
    const answer = await (await post(server, "traces", batch)).text();
    if (answer !== "{}") throw new Error(answer);
  }
  return server.usage();
}

async function timed(work) {
  const began = performance.now();
  const value = await work();
  return [Math.round(performance.now() - began), value];
}

async function measure(total) {
  const dir = mkdtempSync(join(tmpdir(), "lyceum-bench-"));
  const mib = (bytes) => Math.round(bytes / 2 ** 20);
  try {
    const floor = await launch("");
    const parsing = await fill(floor, total);
    await floor.stop();

    const collector = await launch(dir);
    const filled = await fill(collector, total);
    const get = (path) => timed(async () => (await fetch(`${collector.url}/api/${path}`)).json());
    const [openMs, trace] = await get(`traces/${traceId(1)}`);
    const [listMs, { held }] = await get("traces");
    const [searchMs] = await get("traces?agent=counter-42");
    const [mapMs] = await get("map");
    await collector.stop();
    const [reopenMs, reopened] = await timed(() => launch(dir));
    await reopened.stop();
    return {
      "spans held": held.spans,
      "traces held": held.traces,
      "spans per processor second": Math.round(total / filled.cpu),
      "processor time against parsing alone": Number((filled.cpu / parsing.cpu).toFixed(1)),
      "heap, MiB": mib(filled.heap),
      "peak resident memory, MiB": mib(filled.peak),
      "disk, MiB": mib(readdirSync(dir).reduce((sum, name) => sum + statSync(join(dir, name)).size, 0)),
      "spans in the large trace": trace?.spans.length,
      "open it, ms": openMs,
      "list, ms": listMs,
      "search, ms": searchMs,
      "map, ms": mapMs,
      "reopen the folder, ms": reopenMs,
    };
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}

if (options.serve !== undefined) await serve(options.serve);
else {
  const results = await measure(Number(options.spans));
  if (options.json) console.log(JSON.stringify(results));
  else
    for (const [name, value] of Object.entries(results)) console.log(name.padEnd(40), value?.toLocaleString("en-US"));
}
