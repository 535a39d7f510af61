import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { goTool } from "./go-tools.js";

const PORTS = ["OTLP_GRPC_PORT", "OTLP_HTTP_PORT", "QUERY_HTTP_PORT", "QUERY_GRPC_PORT"];
const ATTEMPTS = 3;

/**
 * Starts Jaeger with the shipped configuration on free loopback ports. `otlpHttp` and `otlpGrpc` are its OTLP
 * endpoints. It also has the members of {@link jaegerQueries}.
 */
export async function startJaeger() {
  const jaeger = await startWith("jaeger.yaml");
  return { ...jaeger, ...jaegerQueries(jaeger.ports) };
}

/** `url` is Jaeger's UI; `traces(service, operation, tags)` asks its query API, and `get(path)` gives any answer. */
export function jaegerQueries(ports) {
  const url = `http://127.0.0.1:${ports.QUERY_HTTP_PORT}`;
  async function get(path) {
    const response = await fetch(url + path);
    if (!response.ok) throw new Error(`Jaeger answered ${response.status}: ${await response.text()}`);
    return response.text();
  }
  async function traces(service, operation, tags = {}) {
    const query = new URLSearchParams({
      service,
      limit: 1000,
      tags: JSON.stringify(tags),
      ...(operation && { operation }),
    });
    return (JSON.parse(await get(`/api/traces?${query}`)).data ?? []).map(spansOf);
  }
  return { url, get, traces };
}

/** Starts the shipped OpenTelemetry Collector configuration in front of `jaeger`. Jaeger v2 is such a collector. */
export function startOtelCollector(jaeger) {
  return startWith("otel-collector.yaml", { JAEGER_ENDPOINT: new URL(jaeger.otlpGrpc).host });
}

/** A trace of the query API as a list of spans, with objects for its lists of keys and values. */
function spansOf({ spans, processes }) {
  const object = (pairs) => Object.fromEntries((pairs ?? []).map(({ key, value }) => [key, value]));
  return spans.map((span) => ({
    traceId: span.traceID,
    id: span.spanID,
    parentId: span.references?.find(({ refType }) => refType === "CHILD_OF")?.spanID,
    name: span.operationName,
    tags: object(span.tags),
    events: (span.logs ?? []).map(({ fields }) => object(fields)),
    warnings: span.warnings ?? [],
    service: processes[span.processID].serviceName,
    resource: object(processes[span.processID].tags),
  }));
}

/** Jaeger can't report ports of its own choosing, so it is given some, and new ones if another process was quicker. */
async function startWith(file, env = {}, attempt = 1) {
  const binary = await goTool("jaeger");
  const config = fileURLToPath(new URL(`../../collector/config/${file}`, import.meta.url));
  const ports = await freePorts();
  // Jaeger keeps its traces in a temporary folder, which it can't remove when it is killed.
  const TMPDIR = mkdtempSync(join(tmpdir(), "lyceum-jaeger-"));
  const child = spawn(binary, ["--config", config], {
    env: { ...process.env, ...env, ...ports, TMPDIR, LISTEN_HOST: "127.0.0.1", OTEL_TRACES_SAMPLER: "always_off" },
    stdio: ["ignore", "ignore", "pipe"],
  });
  const closed = once(child, "close").then(() => rmSync(TMPDIR, { recursive: true, force: true }));
  const kill = () => child.kill("SIGKILL");
  process.once("exit", kill);
  closed.finally(() => process.off("exit", kill));

  let log = "";
  const ready = new Promise((resolve) => {
    child.stderr.setEncoding("utf8").on("data", (text) => {
      log += text;
      if (log.includes("Everything is ready")) resolve(true);
    });
  });
  if (!(await Promise.race([ready, closed.then(() => false)]))) {
    if (attempt < ATTEMPTS && log.includes("address already in use")) return startWith(file, env, attempt + 1);
    throw new Error(`Jaeger did not start with ${file}:\n${log.slice(-2000)}`);
  }
  return {
    ports,
    otlpHttp: `http://127.0.0.1:${ports.OTLP_HTTP_PORT}`,
    otlpGrpc: `http://127.0.0.1:${ports.OTLP_GRPC_PORT}`,
    log: () => log,
    async stop() {
      kill();
      await closed;
    },
  };
}

/** A free port for each of Jaeger's variables, and for any other names. */
export async function freePorts(others = []) {
  const names = [...PORTS, ...others];
  const servers = names.map(() => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = Object.fromEntries(names.map((name, place) => [name, servers[place].address().port]));
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}
