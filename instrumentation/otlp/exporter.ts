import { setMaxListeners } from "node:events";
import { readFileSync } from "node:fs";
import type { Agent } from "node:http";
import { createRequire } from "node:module";
import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { context, ROOT_CONTEXT } from "@opentelemetry/api";
import { variable } from "../environment.js";
import { sdkPackage } from "../packages.js";
import { type OtlpDestination, otlpVariable } from "./destinations.js";

const PACKAGE_SIGNAL = { traces: "trace", logs: "logs", metrics: "metrics" };
const PACKAGE_PROTOCOL = { "http/protobuf": "proto", "http/json": "http", grpc: "grpc" };
const CLASS = { traces: "OTLPTraceExporter", logs: "OTLPLogExporter", metrics: "OTLPMetricExporter" };
const FIRST_RETRY_MS = 250;
const GRPC_UNAVAILABLE = 14;
const CONNECT_TIMEOUT_MS = 5000;

interface Answer {
  status: "success" | "retryable" | "failure";
  error?: Error & { code?: unknown };
  retryInMillis?: number;
}

interface GrpcCall {
  cancel(): void;
  once(event: "status", listener: () => void): unknown;
}

interface Transport {
  send(body: Uint8Array, timeout: number): Promise<Answer>;
  shutdown(): void;
  /** What the SDK's retrying transport wraps. */
  _transport?: Transport;
}

/** The SDK's exporter. The members with an underscore are its own; without them it works, but can delay an exit. */
interface SdkExporter {
  export(items: unknown, done: (result: { code: number; error?: Error }) => void): void;
  shutdown(): Promise<void>;
  _delegate?: { _transport?: Transport; _serializer?: { serializeRequest(items: unknown): Uint8Array | undefined } };
}

/**
 * The SDK's OTLP exporter for one destination, made unable to keep a process alive. Left as it is, its sockets and
 * retry timers hold an exit for ten seconds when the backend is away.
 */
export class Exporter {
  readonly sdk: SdkExporter;
  readonly #destination: OtlpDestination;
  readonly #transport: Transport | undefined;
  readonly #calls = new Set<GrpcCall>();
  #agent: Agent | undefined;
  #hurry = hurrySwitch();

  constructor(destination: OtlpDestination) {
    const { signal, protocol, url } = destination;
    const name = `exporter-${PACKAGE_SIGNAL[signal]}-otlp-${PACKAGE_PROTOCOL[protocol]}` as const;
    const Class = sdkPackage(name)[CLASS[signal]] as new (options: object) => SdkExporter;
    this.#destination = destination;
    this.sdk = new Class(protocol === "grpc" ? { url } : { url, httpAgentOptions: () => this.#httpAgent() });
    const delegate = this.sdk._delegate;
    const once = delegate?._transport?._transport ?? delegate?._transport;
    this.#transport = once;
    if (once && protocol === "grpc") this.#trackCalls(once);
    if (delegate && once) {
      delegate._transport = {
        send: (body, timeout) => this.#send(once, body, timeout),
        shutdown: () => once.shutdown(),
      };
    }
  }

  /** Resolves with the reason if the items were not delivered. */
  export(items: unknown): Promise<unknown> {
    // An HTTP instrumentation would otherwise trace the export, and export that.
    const untraced = sdkPackage("core").suppressTracing(ROOT_CONTEXT);
    return new Promise((resolve) => {
      context.with(untraced, () =>
        this.sdk.export(items, ({ code, error }) => resolve(code ? (error ?? "refused") : undefined)),
      );
    }).catch((error) => error);
  }

  /** The body of the request for these items. */
  serialize(items: unknown): Uint8Array | undefined {
    return this.sdk._delegate?._serializer?.serializeRequest(items);
  }

  /** Sends a body from {@link serialize}, once. */
  async sendOnce(body: Uint8Array, timeout: number): Promise<boolean> {
    return (await this.#transport?.send(body, timeout))?.status === "success";
  }

  /** Until `last` settles, an absent backend gets one more try at once, and is not waited for. */
  async hurrying(last: () => Promise<void>): Promise<void> {
    this.#hurry.abort();
    await last();
    this.#hurry = hurrySwitch();
  }

  /** Breaks off the requests under way. */
  abort(): void {
    this.#agent?.destroy();
    for (const call of this.#calls) call.cancel();
  }

  close(): void {
    this.#hurry.abort();
    this.abort();
    this.sdk.shutdown().catch(() => {});
  }

  async #send(transport: Transport, body: Uint8Array, timeout: number): Promise<Answer> {
    const deadline = performance.now() + timeout;
    for (let backoff = FIRST_RETRY_MS; ; backoff *= 2) {
      const { signal } = this.#hurry;
      const answer = await transport.send(body, Math.max(1, Math.ceil(deadline - performance.now())));
      const wait = answer.retryInMillis ?? backoff * (0.8 + 0.4 * Math.random());
      const retryable = answer.status === "retryable" || answer.error?.code === GRPC_UNAVAILABLE;
      if (!retryable || performance.now() + wait > deadline) return answer;
      // An answer with no error is a backend that is there and has asked for patience.
      const absent = answer.error !== undefined;
      if (absent && signal.aborted) return answer;
      await sleep(Math.max(wait, 10), undefined, { ref: false, signal: absent ? signal : undefined }).catch(() => {});
    }
  }

  /** Closing a gRPC client leaves its calls running, so they are noted as the transport makes each new client. */
  #trackCalls(transport: Transport): void {
    let client: { export(...args: unknown[]): GrpcCall } | undefined;
    Object.defineProperty(transport, "_client", {
      get: () => client,
      set: (made: typeof client) => {
        client = made;
        if (!made) return;
        const send = made.export.bind(made);
        made.export = (...args) => {
          const call = send(...args);
          this.#calls.add(call);
          call.once("status", () => this.#calls.delete(call));
          return call;
        };
      },
    });
  }

  #httpAgent(): Agent {
    const { url, signal } = this.#destination;
    const file = (setting: string) => {
      const path = variable(otlpVariable(signal, setting));
      return path === undefined ? undefined : readFileSync(path);
    };
    const secure = url.startsWith("https:");
    const tls = secure && { ca: file("CERTIFICATE"), cert: file("CLIENT_CERTIFICATE"), key: file("CLIENT_KEY") };
    const agent = new (createRequire(import.meta.url)(secure ? "node:https" : "node:http").Agent)({
      keepAlive: true,
      ...tls,
    });
    const { createConnection, reuseSocket } = agent;
    agent.createConnection = (...args: unknown[]) => {
      const socket: Socket = createConnection.apply(agent, args);
      // The exporter's own timeout starts only once there is a connection.
      const giveUp = () => socket.connecting && socket.destroy(new Error("the connection timed out"));
      setTimeout(giveUp, CONNECT_TIMEOUT_MS).unref();
      return socket.unref();
    };
    agent.reuseSocket = (socket: Socket, request: unknown) => {
      reuseSocket.call(agent, socket, request);
      socket.unref();
    };
    this.#agent = agent;
    return agent;
  }
}

function hurrySwitch(): AbortController {
  const controller = new AbortController();
  // Every batch that waits for a retry listens.
  setMaxListeners(0, controller.signal);
  return controller;
}
