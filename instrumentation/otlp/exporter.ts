// Makes the requests to one OTLP receiver through the SDK's exporter, with retries that never delay an exit.
import { setMaxListeners } from "node:events";
import { readFileSync } from "node:fs";
import type { Agent } from "node:http";
import { createRequire } from "node:module";
import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { context, ROOT_CONTEXT } from "@opentelemetry/api";
import { backoffDelay } from "../../src/async/backoff.js";
import { variable } from "../environment.js";
import { sdkPackage } from "../packages.js";
import { type OtlpDestination, otlpVariable } from "./destinations.js";

const PACKAGE_SIGNAL = { traces: "trace", logs: "logs", metrics: "metrics" };
const PACKAGE_PROTOCOL = { "http/protobuf": "proto", "http/json": "http", grpc: "grpc" };
const CLASS = { traces: "OTLPTraceExporter", logs: "OTLPLogExporter", metrics: "OTLPMetricExporter" };
/** 200 to 300 ms at first. It needs no maximum, as the timeout of the export ends the retries. */
const RETRY_BACKOFF = { first: 200, max: Number.POSITIVE_INFINITY, jitter: 0.5 };
const GRPC_UNAVAILABLE = 14;
const CONNECT_TIMEOUT_MS = 5000;

interface SendResult {
  status: "success" | "retryable" | "failure";
  error?: Error & { code?: unknown };
  retryInMillis?: number;
}

interface GrpcCall {
  cancel(): void;
  once(event: "status", listener: () => void): unknown;
}

interface SdkTransport {
  send(body: Uint8Array, timeout: number): Promise<SendResult>;
  shutdown(): void;
  /** What the SDK's retrying transport wraps. */
  _transport?: SdkTransport;
}

/** The SDK's exporter. Members with an underscore are private to it. If they vanish, exports work but delay exits. */
interface SdkExporter {
  export(items: unknown, done: (result: { code: number; error?: Error }) => void): void;
  shutdown(): Promise<void>;
  _delegate?: { _transport?: SdkTransport; _serializer?: { serializeRequest(items: unknown): Uint8Array | undefined } };
}

/**
 * The SDK's OTLP exporter for one destination, made unable to keep a process alive. Left as it is, its sockets and
 * retry timers hold an exit for ten seconds when the backend is away.
 */
export class OtlpExporter {
  readonly sdk: SdkExporter;
  readonly #destination: OtlpDestination;
  /** The SDK's transport without its retries. Undefined if this version of the SDK keeps it elsewhere. */
  readonly #transport: SdkTransport | undefined;
  /** The gRPC calls under way. */
  readonly #grpcCalls = new Set<GrpcCall>();
  #openHttpAgent: Agent | undefined;
  /** Aborted during a last flush and after `close`, when nobody should wait for an unreachable backend. */
  #retryWaits = newRetryWaits();

  constructor(destination: OtlpDestination) {
    const { signal, protocol, url } = destination;
    const name = `exporter-${PACKAGE_SIGNAL[signal]}-otlp-${PACKAGE_PROTOCOL[protocol]}` as const;
    const Class = sdkPackage(name)[CLASS[signal]] as new (options: object) => SdkExporter;
    this.#destination = destination;
    this.sdk = new Class(protocol === "grpc" ? { url } : { url, httpAgentOptions: () => this.#createHttpAgent() });
    const delegate = this.sdk._delegate;
    const plainTransport = delegate?._transport?._transport ?? delegate?._transport;
    this.#transport = plainTransport;
    if (plainTransport && protocol === "grpc") this.#trackGrpcCalls(plainTransport);
    if (delegate && plainTransport) {
      delegate._transport = {
        send: (body, timeout) => this.#send(plainTransport, body, timeout),
        shutdown: () => plainTransport.shutdown(),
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

  /** Until `last` settles, an unreachable backend gets one more try at once, and is not waited for. */
  async withoutRetryWaits(last: () => Promise<void>): Promise<void> {
    this.#retryWaits.abort();
    await last();
    this.#retryWaits = newRetryWaits();
  }

  /** Breaks off the requests under way. */
  abort(): void {
    this.#openHttpAgent?.destroy();
    for (const call of this.#grpcCalls) call.cancel();
  }

  close(): void {
    this.#retryWaits.abort();
    this.abort();
    this.sdk.shutdown().catch(() => {});
  }

  async #send(transport: SdkTransport, body: Uint8Array, timeout: number): Promise<SendResult> {
    const deadline = performance.now() + timeout;
    for (let retries = 0; ; retries++) {
      const { signal } = this.#retryWaits;
      const result = await transport.send(body, Math.max(1, Math.ceil(deadline - performance.now())));
      const wait = result.retryInMillis ?? backoffDelay(RETRY_BACKOFF, retries);
      const retryable = result.status === "retryable" || result.error?.code === GRPC_UNAVAILABLE;
      if (!retryable || performance.now() + wait > deadline) return result;
      // An answer with no error is a backend that is there and has asked us to try later.
      const unreachable = result.error !== undefined;
      if (unreachable && signal.aborted) return result;
      await sleep(Math.max(wait, 10), undefined, { ref: false, signal: unreachable ? signal : undefined }).catch(
        () => {},
      );
    }
  }

  /** Closing a gRPC client leaves its calls running, so they are noted as the transport makes each new client. */
  #trackGrpcCalls(transport: SdkTransport): void {
    let client: { export(...args: unknown[]): GrpcCall } | undefined;
    Object.defineProperty(transport, "_client", {
      get: () => client,
      set: (made: typeof client) => {
        client = made;
        if (!made) return;
        const send = made.export.bind(made);
        made.export = (...args) => {
          const call = send(...args);
          this.#grpcCalls.add(call);
          call.once("status", () => this.#grpcCalls.delete(call));
          return call;
        };
      },
    });
  }

  #createHttpAgent(): Agent {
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
    this.#openHttpAgent = agent;
    return agent;
  }
}

function newRetryWaits(): AbortController {
  const controller = new AbortController();
  // Every batch that waits for a retry listens.
  setMaxListeners(0, controller.signal);
  return controller;
}
