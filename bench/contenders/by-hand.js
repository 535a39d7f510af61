// What a user would write without a framework: nc.request(), two spans, and the context in the headers.
import { connect, headers } from "@nats-io/transport-node";
import { context, propagation, ROOT_CONTEXT, SpanKind, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-proto";
import { BatchSpanProcessor, TracerProvider } from "@opentelemetry/sdk-trace";
import { callerOf } from "../harness/load.js";

const NAME = "Adder/add";
const attributes = { "rpc.system.name": "nats", "rpc.method": NAME };
const setter = { set: (carrier, key, value) => carrier.set(key, value) };
const getter = { get: (carrier, key) => carrier.get(key) || undefined, keys: (carrier) => carrier.keys() };

async function start({ url, sink }) {
  // With the default queue and limit of requests, the SDK would drop spans at this rate.
  const exporter = new OTLPTraceExporter({ url: `${sink}/v1/traces`, concurrencyLimit: 1024 });
  const provider = new TracerProvider({
    spanProcessors: [new BatchSpanProcessor({ exporter, maxQueueSize: 262_144 })],
  });
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  trace.setGlobalTracerProvider(provider);
  // Without this option the client captures a stack for every request.
  const nc = await connect({ servers: url, noAsyncTraces: true });
  const flush = () => provider.forceFlush().then(() => exporter.forceFlush());
  return { nc, tracer: trace.getTracer("by-hand"), flush };
}

export async function agent(options) {
  const { nc, tracer, flush } = await start(options);
  nc.subscribe("hand.add", {
    callback(_, message) {
      const parent = propagation.extract(ROOT_CONTEXT, message.headers, getter);
      tracer.startActiveSpan(NAME, { kind: SpanKind.SERVER, attributes }, parent, (span) => {
        const { a, b } = message.json();
        message.respond(JSON.stringify(a + b));
        span.end();
      });
    },
  });
  await nc.flush();
  return { flush };
}

export async function caller(options) {
  const { nc, tracer, flush } = await start(options);
  const add = (a) =>
    tracer.startActiveSpan(NAME, { kind: SpanKind.CLIENT, attributes }, async (span) => {
      try {
        const carrier = headers();
        propagation.inject(context.active(), carrier, setter);
        const reply = await nc.request("hand.add", JSON.stringify({ a, b: 1 }), { headers: carrier, timeout: 60_000 });
        return reply.json();
      } finally {
        span.end();
      }
    });
  return { ...callerOf(add), flush };
}
