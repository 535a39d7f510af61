// Chooses how a signal is encoded, and reads the answer to a request that was accepted.
import type { ISerializer } from "@opentelemetry/otlp-transformer";
import { sdkPackage } from "../packages.js";
import type { OtlpDestination } from "./destinations.js";
import { serializeSpans } from "./span-serializer.js";

/** Encodes a request and decodes its answer. A request is a list of spans or records, or one collection of metrics. */
export type Serializer = ISerializer<unknown, unknown>;

/** What a backend says of a request that it accepted: how many items it left out, and why. It may only warn. */
export interface PartialSuccess {
  rejected: number;
  message: string;
}

/** For a request that is encoded already. */
export const AS_IT_IS: Serializer = { serializeRequest: (body) => body as Uint8Array, deserializeResponse: () => ({}) };

const REJECTED_FIELD = { traces: "rejectedSpans", logs: "rejectedLogRecords", metrics: "rejectedDataPoints" };

/** The SDK's serializer for a destination, except that spans in protobuf are written by ours. */
export function serializerFor({ signal, protocol }: OtlpDestination): Serializer {
  const sdk = sdkPackage("otlp-transformer");
  const json = { traces: sdk.JsonTraceSerializer, logs: sdk.JsonLogsSerializer, metrics: sdk.JsonMetricsSerializer };
  const protobuf = {
    traces: { serializeRequest: serializeSpans, deserializeResponse: sdk.ProtobufTraceSerializer.deserializeResponse },
    logs: sdk.ProtobufLogsSerializer,
    metrics: sdk.ProtobufMetricsSerializer,
  };
  return (protocol === "http/json" ? json : protobuf)[signal] as Serializer;
}

/** An answer that can't be read, such as a proxy's "OK", counts as a full success. */
export function partialSuccessIn(answer: Uint8Array, destination: OtlpDestination): PartialSuccess {
  try {
    const decoded = answer.length > 0 ? serializerFor(destination).deserializeResponse(answer) : {};
    const { partialSuccess = {} } = decoded as { partialSuccess?: Record<string, unknown> };
    // JSON gives a 64-bit number as text.
    const rejected = Math.floor(Number(partialSuccess[REJECTED_FIELD[destination.signal]]));
    return { rejected: Math.max(rejected || 0, 0), message: String(partialSuccess.errorMessage ?? "").slice(0, 200) };
  } catch {
    return { rejected: 0, message: "" };
  }
}
