// The HTTP routes of the viewer: its static files, and the JSON under /api.
import { randomUUID } from "node:crypto";
import { readFile } from "node:fs/promises";
import type { IncomingMessage, ServerResponse } from "node:http";
import { join } from "node:path";
import { installedDist, ownDist } from "../../src/packaging/own-files.js";
import { plotAction, tabulateActions } from "../assembly/action-table.js";
import { mapAgents } from "../assembly/agent-map.js";
import type { LiveTrace } from "../live-model.js";
import type { ActionTable, AgentMap, Trace, TraceQuery } from "../model.js";
import type { TraceStore } from "../store/trace-store.js";
import type { LiveRoutes } from "./live-routes.js";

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

const FILE = /^\/((?:viewer|viewer\/live|layout)\/[a-z-]+\.(html|css|js|svg))$/;

/** The map and the actions are drawn from the newest traces, up to about this many spans and log records. */
const SUMMED_RECORDS = 10_000;
const MAX_LOGS = 1000;

/** Part of every ETag, so that a page left open notices a restart. */
const BOOT = randomUUID();

function queryOf(params: URLSearchParams): TraceQuery {
  const [text, agent, action, call] = ["text", "agent", "action", "call"].map((key) => params.get(key)?.trim());
  const order = params.get("order");
  return {
    ...{ text, agent, action, call },
    failed: params.has("failed"),
    unfinished: params.has("unfinished"),
    minDuration: Number(params.get("minDuration")) || 0,
    order: order === "slowest" || order === "oldest" ? order : "newest",
    limit: Math.min(Math.max(Math.floor(Number(params.get("limit"))) || 100, 1), 2000),
  };
}

/** What the viewer is served from. Only `lyceum dev` has live routes. */
export interface ViewerSources {
  store: TraceStore;
  live: LiveRoutes | undefined;
}

function newestTraces(store: TraceStore, query: TraceQuery): Trace[] {
  const traces: Trace[] = [];
  let records = 0;
  for (const { id } of store.list({ ...query, order: "newest", limit: SUMMED_RECORDS }).traces) {
    traces.push(store.trace(id) as Trace);
    records += store.size(id);
    if (records >= SUMMED_RECORDS) break;
  }
  return traces;
}

function traceWithWaits({ store, live }: ViewerSources, id: string): LiveTrace | undefined {
  const trace = store.trace(id);
  return trace?.unfinished ? { ...trace, waits: live?.overview?.waits.filter(({ traceId }) => traceId === id) } : trace;
}

function agentMap({ store, live }: ViewerSources, query: TraceQuery): AgentMap {
  const { text, agent, action, call, failed, unfinished, minDuration } = query;
  // The filters choose traces, and can't be applied to what the hosts report.
  const isFiltered = text || agent || action || call || failed || unfinished || minDuration;
  return mapAgents(newestTraces(store, query), isFiltered ? undefined : live?.overview);
}

function actionTable({ store, live }: ViewerSources, chosen: string | null): ActionTable {
  const traces = newestTraces(store, {});
  const actions = tabulateActions(traces, live?.overview?.actions ?? []);
  const plotted = chosen ?? actions.toSorted((a, b) => b.p99 - a.p99)[0]?.name;
  // Busier actions may have pushed this one out of the newest traces.
  const own = plotted && traces.length < store.held.traces ? newestTraces(store, { action: plotted }) : traces;
  return { traces: traces.length, actions, plotted, points: plotted ? plotAction(own, plotted) : [] };
}

/** What a path of the API gives, and a word that changes when that does. */
function route(sources: ViewerSources, path: string, params: URLSearchParams): [revision: string, read: () => unknown] {
  const { store, live } = sources;
  const id = /^\/api\/traces\/([\da-f]{32})$/i.exec(path)?.[1]?.toLowerCase();
  if (id) return [`${store.size(id)}`, () => traceWithWaits(sources, id)];
  if (path === "/api/traces") return [`${store.revision}`, () => store.list(queryOf(params))];
  const withLive = `${store.revision}.${live?.revision}`;
  if (path === "/api/map") return [withLive, () => agentMap(sources, queryOf(params))];
  if (path === "/api/actions") return [withLive, () => actionTable(sources, params.get("action"))];
  if (path !== "/api/logs") return ["", () => undefined];
  const text = params.get("text")?.trim();
  return [`${store.revision}`, () => (text ? store.findLogs(text, MAX_LOGS) : store.looseLogs(MAX_LOGS))];
}

/** Whether an answer holds the age of an unfinished trace, and so changes although the store does not. */
function isAging(data: unknown): boolean {
  const { traces, unfinished } = data as { traces?: unknown; unfinished?: boolean };
  return unfinished === true || (Array.isArray(traces) && traces.some(isAging));
}

/** Serves the viewer's files and the data that it reads. It never rejects. */
export async function serveViewer(
  sources: ViewerSources,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const send = (status: number, type: string, body: string | Buffer, headers = {}) => {
    response.writeHead(status, { ...HEADERS, "content-type": `${type}; charset=utf-8`, ...headers }).end(body);
  };
  const missing = () => send(404, "text/plain", "Not found. OTLP goes to /v1/traces, /v1/logs and /v1/metrics.\n");
  const [, path = "", search] = /^([^?]*)(.*)$/.exec(request.url ?? "") ?? [];
  const params = new URLSearchParams(search);
  try {
    if (sources.live && path.startsWith("/api/live/")) {
      const gone = new AbortController();
      response.on("close", () => response.writableEnded || gone.abort());
      const [status, body] = await sources.live.answer(request, path, params, gone.signal);
      return status === 200
        ? send(200, "application/json", JSON.stringify(body))
        : send(status, "text/plain", `${body}\n`);
    }
    if (request.method !== "GET" && request.method !== "HEAD") return missing();
    const file = FILE.exec(path === "/" ? "/viewer/index.html" : path);
    if (file) {
      const dist = ownDist() ?? installedDist();
      if (!dist) return send(404, "text/plain", 'No bundle holds the viewer. Install "lyceum" beside this one.\n');
      const text = await readFile(join(dist, "collector", file[1] as string), "utf8").catch(() => undefined);
      if (text === undefined) return missing();
      const isLivePage = sources.live && file[2] === "html";
      return send(
        200,
        TYPES[file[2] as string] as string,
        isLivePage ? text.replace("<body>", "<body data-live>") : text,
      );
    }
    const [revision, read] = route(sources, path, params);
    const etag = `"${BOOT}-${revision}"`;
    if (request.headers["if-none-match"] === etag) return send(304, "application/json", "", { etag });
    const data = read();
    if (data === undefined) return missing();
    send(200, "application/json", JSON.stringify(data), isAging(data) ? {} : { etag });
  } catch (error) {
    send(500, "text/plain", `The stored data could not be read: ${(error as Error).message}\n`);
  }
}
