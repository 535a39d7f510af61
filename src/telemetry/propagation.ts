import { type Context, context, propagation, ROOT_CONTEXT, type TextMapSetter } from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { MAX_HEADER_BYTES } from "../wire/size-bounds.js";

export type { Context };

interface Carrier {
  headers: Headers | undefined;
  room: number;
}

/** Leaves out what NATS would refuse, since telemetry must not fail a call. */
const setter: TextMapSetter<Carrier> = {
  set(carrier, name, value) {
    const size = name.length + value.length;
    if (size > carrier.room || value.includes("\n") || value.includes("\r")) return;
    if (name !== "traceparent" && !/^[\w-]+$/.test(name)) return;
    carrier.room -= size;
    carrier.headers ??= {};
    carrier.headers[name.toLowerCase()] = value;
  },
};

/** A context as headers, by the host's propagator. Nothing, if there is nothing to carry. */
export function inject(from: Context = context.active()): Headers | undefined {
  const carrier: Carrier = { headers: undefined, room: MAX_HEADER_BYTES };
  try {
    propagation.inject(from, carrier, setter);
  } catch {
    // A propagator that throws carries nothing.
  }
  return carrier.headers;
}

const getter = {
  keys: (headers: Headers) => Object.keys(headers),
  get: (headers: Headers, name: string) => headers[name.toLowerCase()],
};

/** The context in headers, and nothing of the one that is active here. */
export function extract(headers: Headers | undefined): Context {
  try {
    return headers ? propagation.extract(ROOT_CONTEXT, headers, getter) : ROOT_CONTEXT;
  } catch {
    return ROOT_CONTEXT;
  }
}

/** Runs `work` in the context that the headers carry, or in none. */
export function continuing<T>(headers: Headers | undefined, work: () => T): T {
  return context.with(extract(headers), work);
}

const PASSED_ON = ["traceparent", "tracestate", "baggage"];

/** What a process with no SDK passes from a call to its nested calls, so that it does not cut the trace in two. */
export function passOn(headers: Headers | undefined): Headers | undefined {
  if (!headers) return undefined;
  const kept = PASSED_ON.flatMap((name) =>
    headers[name] && !/[\r\n]/.test(headers[name]) ? [[name, headers[name]]] : [],
  );
  return kept.length > 0 ? Object.fromEntries(kept) : undefined;
}
