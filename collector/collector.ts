// `startCollector`: one HTTP server that receives OTLP into a store and serves the viewer.
import { once } from "node:events";
import { createServer, type IncomingMessage, type Server } from "node:http";
import type { AddressInfo } from "node:net";
import type { LiveSource } from "./live-model.js";
import type { LooseLogs, Trace, TraceQuery, TraceSummary } from "./model.js";
import { type ReportOptions, report } from "./report/report.js";
import { clip } from "./report/text.js";
import { Forwarder } from "./server/forwarder.js";
import { LiveRoutes } from "./server/live-routes.js";
import { OtlpReceiver } from "./server/receiver.js";
import { serveViewer } from "./server/viewer-routes.js";
import { TraceStore } from "./store/trace-store.js";

/** How to run a collector. */
export interface CollectorOptions {
  /** The port on 127.0.0.1. A free one by default; OTLP/HTTP's usual one is 4318. */
  port?: number;
  /** A folder to keep the data in, as OTLP JSON Lines, and to reopen it from. Without one it is kept in memory. */
  dir?: string;
  /** The most bytes to keep; past it the oldest traces go. 2 GiB in a folder, 256 MiB in memory. */
  maxBytes?: number;
  /** The base URL of another OTLP/HTTP endpoint, which gets a copy of every request, metrics too. */
  forward?: string;
  /** Headers for that endpoint, such as its API key. */
  forwardHeaders?: Record<string, string>;
  /** Told once of each kind of trouble, such as a refused request. By default it goes to stderr. */
  onWarning?: (message: string) => void;
  /** @internal The running agents, which `lyceum dev` gives to its viewer. */
  live?: LiveSource;
}

/** A running collector. What it has received can still be read after it is closed. */
export interface Collector extends AsyncDisposable {
  /** The OTLP/HTTP endpoint, and the address of the viewer. It has no trailing slash. */
  readonly url: string;
  /** Summaries of the traces held, newest first unless the query says otherwise. */
  traces(query?: TraceQuery): TraceSummary[];
  /** One trace, assembled from all that has arrived so far. */
  trace(id: string): Trace | undefined;
  /** The latest log records that belong to no trace: 1,000 by default. */
  looseLogs(limit?: number): LooseLogs;
  /** The timeline as text for a terminal, with no final line feed. */
  report(options?: ReportOptions): string;
  /** Stops listening, after the requests under way. It can be repeated. */
  close(): Promise<void>;
}

const MAX_WARNINGS = 20;

/**
 * Whether a request names this machine. A hostile page can point its own host name at 127.0.0.1, but the Host header
 * gives it away. Any port is accepted, so that tunnels work.
 */
function isLocal({ headers }: IncomingMessage): boolean {
  return /^(localhost|127\.0\.0\.1|\[::1\])(:\d+)?$/i.test(headers.host ?? "");
}

async function listen(server: Server, port: number): Promise<void> {
  try {
    await once(server.listen(port, "127.0.0.1"), "listening");
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== "EADDRINUSE") throw cause;
    const message = `Port ${port} is in use, perhaps by another collector. Stop that, or choose another port.`;
    throw Object.assign(new Error(message, { cause }), { code: "EADDRINUSE" });
  }
}

/** Starts an OTLP/HTTP receiver for traces and logs, with its viewer, on loopback. */
export async function startCollector(options: CollectorOptions = {}): Promise<Collector> {
  const { port = 0, dir, maxBytes = dir === undefined ? 2 ** 28 : 2 ** 31, forward, forwardHeaders } = options;
  const { onWarning = (message) => console.error(`lyceum collector: ${message}`) } = options;
  if (!(maxBytes >= 65_536)) throw new RangeError(`maxBytes must be at least 65536, but is ${maxBytes}.`);
  const warned = new Set<string>();
  const warn = (message: string) => {
    if (warned.has(message) || warned.size > MAX_WARNINGS) return;
    warned.add(message);
    onWarning(warned.size > MAX_WARNINGS ? "Further warnings are not shown." : clip(message, 500));
  };
  const forwarder = forward === undefined ? undefined : new Forwarder(forward, forwardHeaders, warn);
  let closedAt: number | undefined;
  const store = await TraceStore.open({ dir, maxBytes, warn, clock: () => closedAt ?? Date.now() });
  const receiver = new OtlpReceiver(store, forwarder, warn);
  const sources = { store, live: options.live && new LiveRoutes(options.live, store) };

  const server = createServer({ requestTimeout: 60_000 }, (request, response) => {
    const signal = /^\/v1\/(traces|logs|metrics)(?:\?|$)/.exec(request.url ?? "")?.[1];
    // An exporter may use another host name, as from a container. It is told from a browser by the Origin header, which
    // a browser sends with every POST.
    if (!isLocal(request) && (!signal || request.headers.origin)) {
      response.writeHead(403, { "content-type": "text/plain" }).end("Open this page as localhost or 127.0.0.1.\n");
    } else if (signal) void receiver.receive(request, response, signal as "traces" | "logs" | "metrics");
    else void serveViewer(sources, request, response);
  });
  await listen(server, port).catch((error) => {
    store.close();
    throw error;
  });

  let closing: Promise<void> | undefined;
  const stop = async () => {
    const deadline = setTimeout(() => server.closeAllConnections(), 1000);
    await new Promise((resolve) => server.close(resolve));
    clearTimeout(deadline);
    await forwarder?.close();
    store.close();
    closedAt = Date.now();
  };
  const close = () => (closing ??= stop());
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    traces: (query) => store.list(query).traces,
    trace: (id) => store.trace(id.toLowerCase()),
    looseLogs: (limit = 1000) => store.looseLogs(limit),
    report: (reportOptions) => report(store, reportOptions),
    close,
    [Symbol.asyncDispose]: close,
  };
}
