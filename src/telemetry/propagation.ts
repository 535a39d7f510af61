// Writes the trace context into message headers and reads it back, so that a trace continues in another thread or
// process.
import { type Context, context, propagation, ROOT_CONTEXT, type TextMapSetter } from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { MAX_HEADER_BYTES } from "../wire/size-bounds.js";
import { lightened } from "./light-context.js";

/** The headers that a propagator has written so far. */
interface HeaderDraft {
  headers: Headers | undefined;
  /** What remains of `MAX_HEADER_BYTES`. Never negative. */
  bytesLeft: number;
}

/** Leaves out what NATS would refuse, since telemetry must not fail a call. */
const setter: TextMapSetter<HeaderDraft> = {
  set(draft, name, value) {
    const size = name.length + value.length;
    if (size > draft.bytesLeft || value.includes("\n") || value.includes("\r")) return;
    const usual = name === "traceparent";
    if (!usual && !/^[\w-]+$/.test(name)) return;
    draft.bytesLeft -= size;
    if (usual && !draft.headers) draft.headers = { traceparent: value };
    else draft.headers = Object.assign(draft.headers ?? {}, { [name.toLowerCase()]: value });
  },
};

/** A context as headers, written by the registered propagator. Undefined, if there is nothing to carry. */
export function inject(from: Context = context.active()): Headers | undefined {
  const draft: HeaderDraft = { headers: undefined, bytesLeft: MAX_HEADER_BYTES };
  try {
    propagation.inject(from, draft, setter);
  } catch {
    // A propagator that throws carries nothing.
  }
  return draft.headers;
}

const getter = {
  keys: (headers: Headers) => Object.keys(headers),
  get: (headers: Headers, name: string) => headers[name.toLowerCase()],
};

/** The context in headers, and nothing of the one that is active here. */
export function extract(headers: Headers | undefined): Context {
  try {
    return headers ? propagation.extract(lightened(ROOT_CONTEXT), headers, getter) : ROOT_CONTEXT;
  } catch {
    return ROOT_CONTEXT;
  }
}

/** Runs `work` in the context that the headers carry, or in none. */
export function continuing<T>(headers: Headers | undefined, work: () => T): T {
  return context.with(extract(headers), work);
}

/** The headers of the formats that OTEL_PROPAGATORS can name: W3C, B3 and Jaeger. */
export const TRACE_HEADERS = [
  ...["traceparent", "tracestate", "uber-trace-id"],
  ...["b3", "x-b3-traceid", "x-b3-spanid", "x-b3-parentspanid", "x-b3-sampled", "x-b3-flags"],
];

const PASSED_ON = [...TRACE_HEADERS, "baggage"];

/** What a process with no SDK passes from a call to its nested calls, so that it does not cut the trace in two. */
export function passOn(headers: Headers | undefined): Headers | undefined {
  if (!headers) return undefined;
  const kept = PASSED_ON.flatMap((name) =>
    headers[name] && !/[\r\n]/.test(headers[name]) ? [[name, headers[name]]] : [],
  );
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}
