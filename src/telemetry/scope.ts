// The library's tracer and meter (its instrumentation scope, in OpenTelemetry's words). They are looked up at each use,
// since an SDK may start late or be replaced.
import {
  type Context,
  context,
  createNoopMeter,
  type Meter,
  metrics,
  type Span,
  type SpanOptions,
  type Tracer,
  type TracerProvider,
  trace,
} from "@opentelemetry/api";
import { VERSION } from "../version.js";
import { now, spanTime } from "./clock.js";

/** The name of the library's tracer, meter and logger. */
export const SCOPE = "lyceum";

type ProviderProxy = TracerProvider & { getDelegate?(): TracerProvider; getDelegateTracer?(name: string): unknown };

/** The provider behind the API's proxy: the SDK's, or one that does nothing. */
export function tracerProvider(): TracerProvider {
  const proxy: ProviderProxy = trace.getTracerProvider();
  return proxy.getDelegate ? proxy.getDelegate() : proxy;
}

/** The tracer of the provider that was registered at the last look. */
let tracing: { provider: TracerProvider; tracer: Tracer; fromSdk: boolean } | undefined;

function currentTracing() {
  const provider = tracerProvider();
  if (tracing?.provider !== provider) {
    const proxy: ProviderProxy = trace.getTracerProvider();
    const fromSdk = !proxy.getDelegateTracer || proxy.getDelegateTracer(SCOPE) !== undefined;
    tracing = { provider, tracer: provider.getTracer(SCOPE, VERSION), fromSdk };
  }
  return tracing;
}

/** The library's tracer, from whichever provider is registered now. Ask again for each span. */
export function tracer(): Tracer {
  return currentTracing().tracer;
}

/** Whether an SDK's tracer provider is registered now. */
export function isTracing(): boolean {
  return currentTracing().fromSdk;
}

/** A provider of ours has `true` under this key while its sampler goes by the parent and the trace id alone. */
export const IGNORES_ATTRIBUTES = Symbol.for("lyceum.telemetry.samplerIgnoresAttributes");

/** Whether the sampler is known not to read a span's attributes. */
export function samplerIgnoresAttributes(): boolean {
  return (currentTracing().provider as { [IGNORES_ATTRIBUTES]?: boolean })[IGNORES_ATTRIBUTES] === true;
}

/** A tracer named after an agent's type. It can be kept: it follows an SDK that starts later or is replaced. */
export function agentTracer(type: string): Tracer {
  const startSpan: Tracer["startSpan"] = (name, options, parent) => {
    const startTime = options?.startTime ?? spanTime(now());
    return useOurClock(
      tracerProvider()
        .getTracer(type)
        .startSpan(name, { ...options, startTime }, parent),
    );
  };
  return {
    startSpan,
    startActiveSpan: (name: string, ...rest: unknown[]) => {
      const run = rest.pop() as (span: Span) => never;
      const [options, parent = context.active()] = rest as [SpanOptions?, Context?];
      const span = startSpan(name, options, parent);
      return context.with(trace.setSpan(parent, span), run, undefined, span);
    },
  };
}

/** The SDK's own times are whole milliseconds, which would put a short span outside the call that it is part of. */
function useOurClock(span: Span): Span {
  if (!span.isRecording()) return span;
  const { end, addEvent } = span;
  span.end = (time) => end.call(span, time ?? spanTime(now()));
  span.addEvent = (name, attributesOrTime, time) => {
    const timed =
      typeof attributesOrTime === "number" || attributesOrTime instanceof Date || Array.isArray(attributesOrTime);
    return addEvent.call(span, name, attributesOrTime, timed ? time : (time ?? spanTime(now())));
  };
  return span;
}

/** The meter of the provider that was registered at the last look. */
let metering: { provider: unknown; meter: Meter | undefined } | undefined;

/** The library's meter: undefined until an SDK has a provider, then the same object while that provider stays. */
export function meter(): Meter | undefined {
  const provider = metrics.getMeterProvider();
  if (metering?.provider !== provider) {
    const found = provider.getMeter(SCOPE, VERSION);
    metering = { provider, meter: found === createNoopMeter() ? undefined : found };
  }
  return metering.meter;
}
