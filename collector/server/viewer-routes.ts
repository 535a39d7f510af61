// The HTTP routes of the viewer: its static files, and the JSON under /api.
import { randomUUID } from "node:crypto";
import { readFile } from "node:fs/promises";
import type { IncomingMessage, ServerResponse } from "node:http";
import { join } from "node:path";
import { installedDist, ownDist } from "../../src/packaging/own-files.js";
import { mapAgents } from "../assembly/agent-map.js";
import type { AgentMap, Trace, TraceQuery } from "../model.js";
import type { TraceStore } from "../store/trace-store.js";

const HEADERS = {
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "cross-origin-resource-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "referrer-policy": "no-referrer",
  "cache-control": "no-store",
};

const TYPES: Record<string, string> = {
  html: "text/html",
  css: "text/css",
  js: "text/javascript",
  svg: "image/svg+xml",
};

/** The map is drawn from the newest traces, up to about this many spans and log records. */
const MAP_RECORDS = 10_000;

/** Part of every ETag, so that a page left open notices a restart. */
const BOOT = randomUUID();

function queryOf(params: URLSearchParams): TraceQuery {
  const [text, agent, action, call] = ["text", "agent", "action", "call"].map((key) => params.get(key)?.trim());
  const order = params.get("order");
  return {
    ...{ text, agent, action, call },
    failed: params.has("failed"),
    minDuration: Number(params.get("minDuration")) || 0,
    order: order === "slowest" || order === "oldest" ? order : "newest",
    limit: Math.min(Math.max(Math.floor(Number(params.get("limit"))) || 100, 1), 2000),
  };
}

function agentMap(store: TraceStore, query: TraceQuery): AgentMap {
  const traces: Trace[] = [];
  let records = 0;
  for (const { id } of store.list({ ...query, order: "newest", limit: MAP_RECORDS }).traces) {
    traces.push(store.trace(id) as Trace);
    records += store.size(id);
    if (records >= MAP_RECORDS) break;
  }
  return mapAgents(traces);
}

/** What a path of the API gives, and a number that changes when that does. */
function route(store: TraceStore, path: string, params: URLSearchParams): [revision: number, read: () => unknown] {
  const id = /^\/api\/traces\/([\da-f]{32})$/i.exec(path)?.[1]?.toLowerCase();
  if (id) return [store.size(id), () => store.trace(id)];
  if (path === "/api/traces") return [store.revision, () => store.list(queryOf(params))];
  if (path === "/api/map") return [store.revision, () => agentMap(store, queryOf(params))];
  return [store.revision, () => (path === "/api/logs" ? store.looseLogs(1000) : undefined)];
}

/** Serves the viewer's files and the data that it reads. It never rejects. */
export async function serveViewer(
  store: TraceStore,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const send = (status: number, type: string, body: string | Buffer, headers = {}) => {
    response.writeHead(status, { ...HEADERS, "content-type": `${type}; charset=utf-8`, ...headers }).end(body);
  };
  const missing = () => send(404, "text/plain", "Not found. OTLP goes to /v1/traces, /v1/logs and /v1/metrics.\n");
  if (request.method !== "GET" && request.method !== "HEAD") return missing();
  const [, path = "", search] = /^([^?]*)(.*)$/.exec(request.url ?? "") ?? [];
  try {
    const file = /^\/((?:viewer|layout)\/[a-z-]+\.(html|css|js|svg))$/.exec(path === "/" ? "/viewer/index.html" : path);
    if (file) {
      const dist = ownDist() ?? installedDist();
      if (!dist) return send(404, "text/plain", 'No bundle holds the viewer. Install "lyceum" beside this one.\n');
      const body = await readFile(join(dist, "collector", file[1] as string)).catch(() => undefined);
      return body ? send(200, TYPES[file[2] as string] as string, body) : missing();
    }
    const [revision, read] = route(store, path, new URLSearchParams(search));
    const etag = `"${BOOT}-${revision}"`;
    if (request.headers["if-none-match"] === etag) return send(304, "application/json", "", { etag });
    const data = read();
    return data === undefined ? missing() : send(200, "application/json", JSON.stringify(data), { etag });
  } catch (error) {
    send(500, "text/plain", `The stored data could not be read: ${(error as Error).message}\n`);
  }
}
