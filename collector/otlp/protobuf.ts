// OTLP's protobuf encoding: decodes export requests, and encodes the answers to them.
import protobuf from "protobufjs";
import { BadData } from "./fields.js";

// The fields of OTLP 1.x that the collector keeps, under their JSON names. Other fields are skipped on decoding.
const SCHEMA = `
syntax = "proto3";

message AnyValue {
  oneof value {
    string stringValue = 1; bool boolValue = 2; int64 intValue = 3; double doubleValue = 4;
    ArrayValue arrayValue = 5; KeyValueList kvlistValue = 6; bytes bytesValue = 7;
  }
}
message ArrayValue { repeated AnyValue values = 1; }
message KeyValueList { repeated KeyValue values = 1; }
message KeyValue { string key = 1; AnyValue value = 2; }
message Resource { repeated KeyValue attributes = 1; }
message Scope { string name = 1; string version = 2; repeated KeyValue attributes = 3; }

message traces { repeated ResourceSpans resourceSpans = 1; }
message ResourceSpans { Resource resource = 1; repeated ScopeSpans scopeSpans = 2; }
message ScopeSpans { Scope scope = 1; repeated Span spans = 2; }
message Span {
  bytes traceId = 1; bytes spanId = 2; string traceState = 3; bytes parentSpanId = 4; string name = 5;
  uint32 kind = 6; fixed64 startTimeUnixNano = 7; fixed64 endTimeUnixNano = 8;
  repeated KeyValue attributes = 9; uint32 droppedAttributesCount = 10;
  repeated Event events = 11; uint32 droppedEventsCount = 12;
  repeated Link links = 13; uint32 droppedLinksCount = 14;
  SpanStatus status = 15; fixed32 flags = 16;
}
message Event { fixed64 timeUnixNano = 1; string name = 2; repeated KeyValue attributes = 3; }
message Link { bytes traceId = 1; bytes spanId = 2; repeated KeyValue attributes = 4; }
message SpanStatus { string message = 2; uint32 code = 3; }

message logs { repeated ResourceLogs resourceLogs = 1; }
message ResourceLogs { Resource resource = 1; repeated ScopeLogs scopeLogs = 2; }
message ScopeLogs { Scope scope = 1; repeated LogRecord logRecords = 2; }
message LogRecord {
  fixed64 timeUnixNano = 1; uint32 severityNumber = 2; string severityText = 3; AnyValue body = 5;
  repeated KeyValue attributes = 6; uint32 droppedAttributesCount = 7; fixed32 flags = 8;
  bytes traceId = 9; bytes spanId = 10; fixed64 observedTimeUnixNano = 11; string eventName = 12;
}

message metrics { repeated Unread resourceMetrics = 1; }
message Unread {}

message Response { PartialSuccess partialSuccess = 1; }
message PartialSuccess { int64 rejected = 1; string errorMessage = 2; }
message Status { int32 code = 1; string message = 2; }
`;

const { root } = protobuf.parse(SCHEMA, { keepCase: true });

/** Decodes an export request into the shape of its JSON form, but with ids as bytes. `onField` may throw to stop. */
export function decodeRequest(body: Buffer, signal: "traces" | "logs" | "metrics", onField: () => void): unknown {
  const type = root.lookupType(signal);
  const reader = protobuf.Reader.create(body);
  const readTag = reader.tag;
  let stopped: unknown;
  reader.tag = () => {
    try {
      onField();
    } catch (error) {
      stopped = error;
      throw error;
    }
    return readTag.call(reader);
  };
  try {
    return type.toObject(type.decode(reader), { longs: String });
  } catch (error) {
    throw stopped ?? new BadData(`the body is not an OTLP ${signal} request in protobuf (${(error as Error).message})`);
  }
}

/** Encodes an export response, or the `google.rpc.Status` of a failure. */
export function encodeAnswer(type: "Response" | "Status", fields: object): Uint8Array {
  return root.lookupType(type).encode(fields).finish();
}
