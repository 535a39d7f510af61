// The OTLP client for gRPC: the SDK's export delegate, with a transport of ours. The SDK's own transport can't cancel
// a call, so a backend that never answers would keep the process alive until the call's deadline.
import type { Client, ClientUnaryCall, Metadata, ServiceError } from "@grpc/grpc-js";
import type { ExportResponse } from "@opentelemetry/otlp-exporter-base";
import { VERSION } from "../../src/version.js";
import { sdkPackage } from "../packages.js";
import { exportThrough, type OtlpClient, type RequestOutcome, type SdkExporter } from "./client.js";
import type { OtlpDestination } from "./destinations.js";
import type { RequestSettings } from "./request-settings.js";
import { type Serializer, serializerFor } from "./serializers.js";

const METHODS = {
  traces: "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
  logs: "/opentelemetry.proto.collector.logs.v1.LogsService/Export",
  metrics: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
};
/** By default the wait between connections grows to two minutes, and all that time a backend that is back gets nothing. */
const MAX_RECONNECT_WAIT_MS = 5000;

/** The parts of google.rpc.Status and google.rpc.RetryInfo that hold a pause. */
const STATUS_SCHEMA = `syntax = "proto3";
  message Status { repeated Any details = 3; }
  message Any { string type = 1; bytes value = 2; }
  message RetryInfo { Duration delay = 1; }
  message Duration { int64 seconds = 1; int32 nanos = 2; }`;

export class GrpcClient implements OtlpClient {
  readonly #destination: OtlpDestination;
  readonly #settings: RequestSettings;
  readonly #exporter: SdkExporter;
  /** Made for the first request. Clients of one address share a connection. */
  #client: Client | undefined;
  #call: ClientUnaryCall | undefined;
  /** How the present call ended. Undefined if none was made. */
  #outcome: RequestOutcome | undefined;

  constructor(
    destination: OtlpDestination,
    settings: RequestSettings,
    serializer: Serializer = serializerFor(destination),
  ) {
    const { createOtlpNetworkExportDelegate, ExporterMetrics, getSharedConfigurationDefaults } =
      sdkPackage("otlp-exporter-base");
    this.#destination = destination;
    this.#settings = settings;
    const unreported = new ExporterMetrics({
      componentType: "otlp_grpc_exporter",
      metricsHelper: { name: "span", countItems: () => 0 },
      url: undefined,
      meterProvider: undefined,
      responseAttributesFromError: () => ({}),
    });
    this.#exporter = createOtlpNetworkExportDelegate(getSharedConfigurationDefaults(), serializer, unreported, {
      send: (body) => this.#makeCall(body),
      shutdown: () => this.close(),
    });
  }

  async send(request: unknown): Promise<RequestOutcome> {
    this.#outcome = undefined;
    const error = await exportThrough(this.#exporter, request);
    return this.#outcome ?? { kind: "refused", error };
  }

  close(): void {
    this.#call?.cancel();
    this.#client?.close();
  }

  #makeCall(body: Uint8Array): Promise<ExportResponse> {
    const client = this.#client ?? this.#connect();
    const metadata = new (sdkPackage("grpc-js").Metadata)();
    for (const [name, value] of Object.entries(this.#settings.headers)) metadata.set(name, value);
    const same = (bytes: Buffer) => bytes;
    return new Promise((resolve) => {
      const done = (error: ServiceError | null, answer: Buffer = Buffer.alloc(0)) => {
        this.#call = undefined;
        this.#outcome = error ? failureOf(error, client) : { kind: "accepted", answer };
        resolve(error ? { status: "failure", error } : { status: "success" });
      };
      const bytes = Buffer.from(body.buffer, body.byteOffset, body.length);
      this.#call = client.makeUnaryRequest(METHODS[this.#destination.signal], same, same, bytes, metadata, done);
    });
  }

  #connect(): Client {
    const { Client, compressionAlgorithms, credentials } = sdkPackage("grpc-js");
    const { protocol, hostname, port } = new URL(this.#destination.url);
    const { ca, key, cert } = this.#settings.tls;
    const secure = protocol === "https:";
    this.#client = new Client(
      `${hostname}:${port || (secure ? 443 : 80)}`,
      secure ? credentials.createSsl(ca, key, cert) : credentials.createInsecure(),
      {
        "grpc.default_compression_algorithm": compressionAlgorithms[this.#settings.gzip ? "gzip" : "identity"],
        "grpc.max_reconnect_backoff_ms": MAX_RECONNECT_WAIT_MS,
        "grpc.primary_user_agent": `Lyceum-OTLP-Exporter/${VERSION}`,
      },
    );
    return this.#client;
  }
}

/** Sorts a status by OTLP's table of those that may be retried. */
function failureOf(error: ServiceError, client: Client): RequestOutcome {
  const { status, connectivityState } = sdkPackage("grpc-js");
  const { CANCELLED, DEADLINE_EXCEEDED, ABORTED, OUT_OF_RANGE, UNAVAILABLE, DATA_LOSS } = status;
  const pause = retryDelay(error.metadata);
  if (pause === undefined) {
    // Without a RetryInfo, this status says that waiting won't help. It is what a message over the size limit gets.
    if (error.code === status.RESOURCE_EXHAUSTED) return { kind: "too large", error };
    const connected = client.getChannel().getConnectivityState(false) === connectivityState.READY;
    if (error.code === UNAVAILABLE && !connected) return { kind: "unreachable", error };
  }
  const passing = [
    CANCELLED,
    DEADLINE_EXCEEDED,
    ABORTED,
    OUT_OF_RANGE,
    UNAVAILABLE,
    DATA_LOSS,
    status.RESOURCE_EXHAUSTED,
  ];
  return passing.includes(error.code) ? { kind: "busy", error, pause: pause ?? 0 } : { kind: "refused", error };
}

/** The milliseconds in the RetryInfo of a status. Undefined if it has none that can be read. */
function retryDelay(trailers: Metadata | undefined): number | undefined {
  const [status] = trailers?.get("grpc-status-details-bin") ?? [];
  if (!Buffer.isBuffer(status)) return undefined;
  try {
    const { root } = sdkPackage("protobufjs").parse(STATUS_SCHEMA);
    const decode = <Message>(name: string, bytes: Uint8Array) => root.lookupType(name).decode(bytes) as Message;
    const { details } = decode<{ details: { type: string; value: Uint8Array }[] }>("Status", status);
    const info = details.find(({ type }) => type.endsWith("/google.rpc.RetryInfo"));
    if (!info) return undefined;
    const { delay } = decode<{ delay?: { seconds: unknown; nanos: number } }>("RetryInfo", info.value);
    return delay ? Math.max(0, Number(delay.seconds) * 1000 + delay.nanos / 1e6) : 0;
  } catch {
    return undefined;
  }
}
