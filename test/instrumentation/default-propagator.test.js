import {
  createTraceState,
  defaultTextMapGetter,
  defaultTextMapSetter,
  propagation,
  ROOT_CONTEXT,
  trace,
} from "@opentelemetry/api";
import {
  CompositePropagator,
  suppressTracing,
  W3CBaggagePropagator,
  W3CTraceContextPropagator,
} from "@opentelemetry/core";
import fc from "fast-check";
import { expect, test } from "vitest";
import { defaultPropagator } from "../../dist/instrumentation/default-propagator.js";
import { ids } from "../../dist/instrumentation/ids.js";

const ours = defaultPropagator();
const sdk = new CompositePropagator({ propagators: [new W3CTraceContextPropagator(), new W3CBaggagePropagator()] });
const SETTINGS = { seed: 14, numRuns: 300 };

const mostly = (usual, ...others) => fc.oneof({ arbitrary: usual, weight: 5 }, fc.constantFrom(...others));
const rarely = (value) => mostly(fc.constant(undefined), value);
const id = (length) =>
  mostly(
    fc.string({ unit: fc.constantFrom(..."0123456789abcdef"), minLength: length, maxLength: length }),
    ...["0", "A", "g"].map((digit) => digit.repeat(length)),
    "abc",
  );

test("it writes the same headers as the SDK's propagators", () => {
  const span = fc.record({
    traceId: id(32),
    spanId: id(16),
    traceFlags: mostly(fc.nat(1), 3, 10, undefined),
    traceState: rarely(createTraceState("a=1")),
  });
  const baggage = rarely(propagation.createBaggage({ user: { value: "a b" } }));
  const property = fc.property(
    mostly(span, undefined),
    baggage,
    rarely(true),
    fc.boolean(),
    (given, baggage, suppressed, isNew) => {
      const span = isNew ? { ...given, traceId: ids.generateTraceId(), spanId: ids.generateSpanId() } : given;
      let context = span ? trace.setSpanContext(ROOT_CONTEXT, span) : ROOT_CONTEXT;
      if (baggage) context = propagation.setBaggage(context, baggage);
      if (suppressed) context = suppressTracing(context);
      const [got, expected] = [ours, sdk].map((propagator) => {
        const headers = {};
        propagator.inject(context, headers, defaultTextMapSetter);
        return headers;
      });
      expect(got).toEqual(expected);
    },
  );
  fc.assert(property, SETTINGS);
});

test("it reads the same context as the SDK's propagators", () => {
  const flags = mostly(fc.constantFrom("00", "01"), "03", "1", "01-more", "01 ", "01\n");
  const traceparent = fc
    .tuple(mostly(fc.constant("00"), "01", "ff"), id(32), id(16), flags)
    .map((parts) => parts.join("-"));
  const headers = fc.record({
    traceparent: mostly(traceparent, undefined, [`00-${"1".repeat(32)}-${"2".repeat(16)}-01`]),
    tracestate: rarely("a=1"),
    baggage: rarely("user=a%20b"),
  });
  const property = fc.property(headers, (headers) => {
    const [got, expected] = [ours, sdk].map((propagator) => {
      const context = propagator.extract(ROOT_CONTEXT, headers, defaultTextMapGetter);
      return [trace.getSpanContext(context), propagation.getBaggage(context)?.getAllEntries()];
    });
    expect(got).toEqual(expected);
  });
  fc.assert(property, SETTINGS);
});

test("ids are whole and do not repeat, also after their random bytes have been renewed", () => {
  const made = Array.from({ length: 5000 }, () => [ids.generateTraceId(), ids.generateSpanId()]);
  expect(made.filter((pair) => !/^[\da-f]{32},[\da-f]{16}$/.test(pair.join()))).toEqual([]);
  expect(new Set(made.flat()).size).toBe(10_000);
});
