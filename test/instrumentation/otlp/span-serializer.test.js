import { createTraceState } from "@opentelemetry/api";
import { ProtobufTraceSerializer } from "@opentelemetry/otlp-transformer";
import fc from "fast-check";
import protobuf from "protobufjs";
import { expect, test } from "vitest";
import { serializeSpans } from "../../../dist/instrumentation/otlp/span-serializer.js";

// Every field of a trace request. A field that only one serializer wrote would differ after decoding.
const Request = protobuf
  .parse(`syntax = "proto3";
  message Request { repeated ResourceSpans resources = 1; }
  message ResourceSpans { Resource resource = 1; repeated ScopeSpans scopes = 2; string schema = 3; }
  message Resource { repeated Pair attributes = 1; uint32 dropped = 2; }
  message ScopeSpans { Scope scope = 1; repeated Span spans = 2; string schema = 3; }
  message Scope { string name = 1; string version = 2; repeated Pair attributes = 3; uint32 dropped = 4; }
  message Span {
    bytes trace = 1; bytes id = 2; string state = 3; bytes parent = 4; string name = 5; int32 kind = 6;
    fixed64 start = 7; fixed64 end = 8; repeated Pair attributes = 9; uint32 droppedAttributes = 10;
    repeated Event events = 11; uint32 droppedEvents = 12; repeated Link links = 13; uint32 droppedLinks = 14;
    Status status = 15; fixed32 flags = 16;
  }
  message Event { fixed64 time = 1; string name = 2; repeated Pair attributes = 3; uint32 dropped = 4; }
  message Link {
    bytes trace = 1; bytes id = 2; string state = 3; repeated Pair attributes = 4; uint32 dropped = 5; fixed32 flags = 6;
  }
  message Status { string message = 2; int32 code = 3; }
  message Pair { string key = 1; Value value = 2; }
  message Value {
    oneof value { string text = 1; bool flag = 2; int64 int = 3; double real = 4; List list = 5; Map map = 6; bytes bytes = 7; }
  }
  message List { repeated Value values = 1; }
  message Map { repeated Pair values = 1; }`)
  .root.lookupType("Request");

const decode = (bytes) => Request.toObject(Request.decode(bytes), { defaults: true, longs: String, bytes: String });

function expectSame(spans) {
  expect(decode(serializeSpans(spans))).toEqual(decode(ProtobufTraceSerializer.serializeRequest(spans)));
}

const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const few = (arbitrary) => fc.array(arbitrary, { maxLength: 2 });
const hex = (bytes) =>
  fc.uint8Array({ minLength: bytes, maxLength: bytes }).map((id) => Buffer.from(id).toString("hex"));
const text = fc.oneof(
  fc.constantFrom("", "a", "rpc.method"),
  fc.string(),
  fc.string({ unit: "binary" }),
  fc.nat(200).map((length) => "x".repeat(length)),
);
const number = fc.oneof(fc.integer(), fc.maxSafeInteger(), fc.double(), fc.constantFrom(2 ** 32, 2 ** 63, -(2 ** 63)));
const simple = fc.oneof(text, number, fc.boolean(), fc.constant(null));
const value = fc.oneof(text, simple, few(simple), fc.uint8Array(), fc.dictionary(text, few(simple), { maxKeys: 2 }));
const attributes = fc.dictionary(text, value, { maxKeys: 4 });
const time = fc.tuple(fc.integer({ min: 0, max: 2 ** 33 }), fc.nat(999_999_999));
const spanContext = fc.record({
  traceId: fc.oneof(
    hex(16),
    hex(16).map((id) => id.toUpperCase()),
  ),
  spanId: hex(8),
  traceFlags: fc.nat(255),
  isRemote: maybe(fc.boolean()),
  traceState: maybe(fc.constantFrom("", "a=1,b=2").map(createTraceState)),
});
const count = fc.oneof(fc.constant(0), fc.nat());
const span = fc.record({
  context: spanContext,
  parentSpanContext: maybe(spanContext),
  name: text,
  kind: fc.nat(4),
  startTime: time,
  endTime: time,
  attributes,
  events: few(fc.record({ time, name: text, attributes: maybe(attributes), droppedAttributesCount: maybe(count) })),
  links: few(fc.record({ context: spanContext, attributes: maybe(attributes), droppedAttributesCount: maybe(count) })),
  status: fc.record({ code: fc.nat(2), message: maybe(text) }),
  droppedAttributesCount: count,
  droppedEventsCount: count,
  droppedLinksCount: count,
});
const resource = fc.record({ attributes, schemaUrl: maybe(text) });
const scope = fc.record({ name: text, version: maybe(text), schemaUrl: maybe(text), attributes: maybe(attributes) });

function readable({ context, ...fields }, resource, instrumentationScope) {
  return { ...fields, resource, instrumentationScope, spanContext: () => context };
}

const [sample] = fc.sample(span, { seed: 1, numRuns: 1 });
const origin = [{ attributes: { "service.name": "shop" } }, { name: "lyceum" }];

test("any spans, of several resources and scopes, decode the same as the SDK's", () => {
  const placed = fc.array(fc.tuple(span, fc.nat(1), fc.nat(1)), { maxLength: 5 });
  fc.assert(
    fc.property(placed, fc.tuple(resource, resource), fc.tuple(scope, scope), (spans, resources, scopes) =>
      expectSame(spans.map(([fields, r, s]) => readable(fields, resources[r], scopes[s]))),
    ),
    { seed: 14, numRuns: 100 },
  );
});

test("so do values of each length at which some length takes another byte", () => {
  const lengths = [128, 16_384].flatMap((limit) => Array.from({ length: 24 }, (_, less) => limit - less));
  for (const length of [...lengths, 2 ** 21]) {
    expectSame([
      readable({ ...sample, attributes: { a: "é".padEnd(length, "x"), b: ["y".repeat(length)] } }, ...origin),
    ]);
  }
});

test("so does a batch with attributes that repeat and ids that don't", () => {
  const spans = Array.from({ length: 200 }, (_, n) => {
    const attributes = {
      method: `Type/action${n % 3}`,
      id: `call-${n}`,
      late: `value ${n % 50}`,
      [`key${n % 2}`]: "same",
    };
    return readable({ ...sample, events: [], links: [], attributes }, ...origin);
  });
  expectSame(spans);
});

test("half of a surrogate pair becomes the replacement character, since a receiver refuses invalid UTF-8", () => {
  const { resources } = decode(serializeSpans([readable({ ...sample, name: "a\ud83d" }, ...origin)]));
  expect(resources[0].scopes[0].spans[0].name).toBe("a\ufffd");
});
