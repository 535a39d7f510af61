// The default propagators, W3C trace context and baggage, as one. Nearly every call carries a `traceparent` and nothing
// else, and that case is written and read directly. All others go to the SDK's propagators.
import { propagation, type TextMapPropagator, trace } from "@opentelemetry/api";
import { isNewestSpan } from "./ids.js";
import { sdkPackage } from "./packages.js";

/** Version 00, with ids that are not all zeros, and no flag but "sampled". Its fields are at fixed places. */
const USUAL_TRACEPARENT = /^00-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-0[01]$/;

export function defaultPropagator(): TextMapPropagator {
  const { CompositePropagator, isTracingSuppressed, W3CBaggagePropagator, W3CTraceContextPropagator } =
    sdkPackage("core");
  const sdk = new CompositePropagator({ propagators: [new W3CTraceContextPropagator(), new W3CBaggagePropagator()] });
  return {
    inject(context, carrier, setter) {
      const span = trace.getSpanContext(context);
      const usual = span && isNewestSpan(span.spanId) && span.traceFlags <= 1 && !span.traceState;
      if (!usual || propagation.getBaggage(context) || isTracingSuppressed(context)) {
        return sdk.inject(context, carrier, setter);
      }
      setter.set(carrier, "traceparent", `00-${span.traceId}-${span.spanId}-0${span.traceFlags}`);
    },
    extract(context, carrier, getter) {
      const traceparent = getter.get(carrier, "traceparent");
      const usual = typeof traceparent === "string" && USUAL_TRACEPARENT.test(traceparent);
      if (!usual || getter.get(carrier, "tracestate") || getter.get(carrier, "baggage")) {
        return sdk.extract(context, carrier, getter);
      }
      return trace.setSpanContext(context, {
        traceId: traceparent.slice(3, 35),
        spanId: traceparent.slice(36, 52),
        traceFlags: traceparent.charAt(54) === "1" ? 1 : 0,
        isRemote: true,
      });
    },
    fields: () => sdk.fields(),
  };
}
