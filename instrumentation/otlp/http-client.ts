// The OTLP client for HTTP: one of the SDK's exporters, with an HTTP agent of ours.
//
// Left alone, an exporter repeats a request on timers that keep the process alive, and tells nobody of a pause that the
// backend asked for or of items that it rejected. But it takes an agent, and an agent sees each request. So the agent
// notes the outcome, and where the exporter would repeat the request, fails it with an error that is not retried.
import type { Agent, ClientRequest, IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import type { OTLPExporterNodeConfigBase } from "@opentelemetry/otlp-exporter-base";
import { MAX_DELAY, realTimers } from "../../src/async/timers.js";
import { withoutVariables } from "../environment/variables.js";
import { sdkPackage } from "../packages.js";
import { exportThrough, type OtlpClient, type RequestOutcome, type SdkExporter } from "./client.js";
import type { OtlpDestination } from "./destinations.js";
import type { RequestSettings } from "./request-settings.js";
import { type Serializer, serializerFor } from "./serializers.js";

const CONNECT_TIMEOUT_MS = 5000;
const BUSY_STATUSES = [429, 502, 503, 504];
const TOO_LARGE_STATUS = 413;
/** The errors of the network that may pass, unlike those of a wrong certificate or protocol. */
const PASSING_ERROR = /^E(CONN\w+|PIPE|TIMEDOUT|AI_AGAIN|NOTFOUND|(NET|HOST)(UNREACH|DOWN)|ADDRNOTAVAIL|[MN]FILE)$/;

/** Node calls `addRequest` for each request, which is how proxy agents work too. Its types leave that out. */
type RequestAgent = Agent & { addRequest(request: ClientRequest, ...rest: unknown[]): void };

export class HttpClient implements OtlpClient {
  readonly #exporter: SdkExporter;
  #agent: Agent | undefined;
  /** What the agent has seen of the present request: a failure worth a retry, and the pieces of the answer. */
  #seen: { failure?: RequestOutcome; answer: Buffer[] } = { answer: [] };

  /** With a `serializer`, that encodes the requests in place of the destination's own. */
  constructor(destination: OtlpDestination, settings: RequestSettings, serializer?: Serializer) {
    const options: OTLPExporterNodeConfigBase = {
      url: destination.url,
      headers: settings.headers,
      compression: (settings.gzip ? "gzip" : "none") as OTLPExporterNodeConfigBase["compression"],
      // Whoever sends keeps the time, and closes the client when it is up.
      timeoutMillis: MAX_DELAY,
      httpAgentOptions: (protocol) => this.#createAgent(protocol === "https:", settings),
    };
    // The settings hold what is valid in these variables. The exporter would take a malformed header too, and fail.
    this.#exporter = withoutVariables(/^OTEL_EXPORTER_OTLP_/, () => createExporter(destination, options, serializer));
  }

  async send(request: unknown): Promise<RequestOutcome> {
    this.#seen = { answer: [] };
    const error = await exportThrough(this.#exporter, request);
    if (error === undefined) return { kind: "accepted", answer: Buffer.concat(this.#seen.answer) };
    const tooLarge = (error as { code?: unknown }).code === TOO_LARGE_STATUS;
    return this.#seen.failure ?? { kind: tooLarge ? "too large" : "refused", error };
  }

  close(): void {
    this.#agent?.destroy();
  }

  /** Its sockets don't keep the process alive. */
  async #createAgent(secure: boolean, { tls }: RequestSettings): Promise<Agent> {
    // Loaded late, so that an instrumentation of these modules can come first.
    const { Agent } = secure ? await import("node:https") : await import("node:http");
    const agent = new Agent({ keepAlive: true, ...(secure && tls) }) as RequestAgent;
    const { addRequest, createConnection, reuseSocket } = agent;
    agent.addRequest = (request, ...rest) => {
      this.#watch(request);
      addRequest.call(agent, request, ...rest);
    };
    agent.createConnection = (...args) => {
      const socket = createConnection.apply(agent, args) as Socket;
      const timedOut = Object.assign(new Error("the connection timed out"), { code: "ETIMEDOUT" });
      realTimers.setTimeout(() => socket.connecting && socket.destroy(timedOut), CONNECT_TIMEOUT_MS).unref();
      return socket.unref();
    };
    agent.reuseSocket = (socket, request) => {
      reuseSocket.call(agent, socket, request);
      (socket as Socket).unref();
    };
    this.#agent = agent;
    return agent;
  }

  #watch(request: ClientRequest): void {
    const seen = this.#seen;
    const fail = (failure: RequestOutcome) => {
      if (seen.failure) return;
      seen.failure = failure;
      request.emit("error", new Error("The request is repeated by Lyceum, not by the exporter."));
    };
    request.prependListener("error", (error: NodeJS.ErrnoException) => {
      if (!PASSING_ERROR.test(error.code ?? "")) return;
      // A backend may close an idle connection just as it is used again. That is no sign that it is away.
      fail(request.reusedSocket ? { kind: "busy", error, pause: 0 } : { kind: "unreachable", error });
    });
    request.once("response", (response: IncomingMessage) => {
      const { statusCode: code = 0, statusMessage: message, headers } = response;
      if (!BUSY_STATUSES.includes(code)) response.on("data", (piece) => seen.answer.push(piece));
      else fail({ kind: "busy", error: { code, message }, pause: retryAfter(headers["retry-after"]) });
    });
  }
}

/** The milliseconds in a Retry-After header, which holds seconds or a date. 0 if there are none to come. */
function retryAfter(header = ""): number {
  const wait = /^[\d.-]+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Math.max(wait || 0, 0);
}

function createExporter(
  to: OtlpDestination,
  options: OTLPExporterNodeConfigBase,
  serializer?: Serializer,
): SdkExporter {
  const json = to.protocol === "http/json";
  if (!serializer && to.signal === "logs") {
    return new (sdkPackage(json ? "exporter-logs-otlp-http" : "exporter-logs-otlp-proto").OTLPLogExporter)(options);
  }
  if (!serializer && to.signal === "metrics") {
    const { OTLPMetricExporter } = sdkPackage(json ? "exporter-metrics-otlp-http" : "exporter-metrics-otlp-proto");
    return new OTLPMetricExporter(options);
  }
  if (!serializer && json) return new (sdkPackage("exporter-trace-otlp-http").OTLPTraceExporter)(options);
  // An exporter's class fixes its serializer. This is what the classes are made of, and it takes any.
  const { convertLegacyHttpOptions, createOtlpHttpExportDelegate } = sdkPackage("otlp-exporter-base/node-http");
  const type = { "Content-Type": json ? "application/json" : "application/x-protobuf" };
  return createOtlpHttpExportDelegate(
    convertLegacyHttpOptions(options, to.signal.toUpperCase(), `v1/${to.signal}`, type),
    serializer ?? serializerFor(to),
    "otlp_http_exporter",
    { name: "span", countItems: () => 0 },
    undefined,
  );
}
