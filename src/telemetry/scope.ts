import { createNoopMeter, type Meter, metrics, type Tracer, type TracerProvider, trace } from "@opentelemetry/api";
import { VERSION } from "../version.js";

/** The name of the library's tracer, meter and logger. */
export const SCOPE = "lyceum";

type ProviderProxy = TracerProvider & { getDelegate?(): TracerProvider; getDelegateTracer?(name: string): unknown };

/** The provider behind the API's proxy: the SDK's, or one that does nothing. */
export function tracerProvider(): TracerProvider {
  const proxy: ProviderProxy = trace.getTracerProvider();
  return proxy.getDelegate ? proxy.getDelegate() : proxy;
}

let tracing: { provider: TracerProvider; tracer: Tracer; real: boolean } | undefined;

function currentTracing() {
  const provider = tracerProvider();
  if (tracing?.provider !== provider) {
    const proxy: ProviderProxy = trace.getTracerProvider();
    const real = !proxy.getDelegateTracer || proxy.getDelegateTracer(SCOPE) !== undefined;
    tracing = { provider, tracer: provider.getTracer(SCOPE, VERSION), real };
  }
  return tracing;
}

/** The library's tracer, from whichever provider is registered now. Ask again for each span. */
export function tracer(): Tracer {
  return currentTracing().tracer;
}

/** Whether an SDK's tracer provider is registered now. */
export function isTracing(): boolean {
  return currentTracing().real;
}

/** A tracer named after an agent's type. It can be kept: it follows an SDK that starts later or is replaced. */
export function agentTracer(type: string): Tracer {
  const current = () => tracerProvider().getTracer(type);
  return {
    startSpan: (name, options, context) => current().startSpan(name, options, context),
    startActiveSpan: (...args: unknown[]) => {
      const delegate = current();
      return Reflect.apply(delegate.startActiveSpan, delegate, args);
    },
  };
}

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
