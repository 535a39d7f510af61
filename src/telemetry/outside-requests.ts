// What telemetry may tell an outside server, take from an outside request, or store: the trace context without its
// baggage, and a server's name without the rest of its URL.
import { type Attributes, type Context, context, propagation } from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { extract, inject, TRACE_HEADERS } from "./propagation.js";

/** The headers whose values are short, printable text. */
function fitting(headers: Record<string, unknown> | undefined, wanted: (name: string) => boolean): Headers | undefined {
  const kept = Object.entries(headers ?? {}).filter(
    ([name, value]) => wanted(name) && typeof value === "string" && /^[ -~]{1,512}$/.test(value),
  );
  return kept.length > 0 ? (Object.fromEntries(kept) as Headers) : undefined;
}

/** The trace context among some headers, in a common format or the configured one. Baggage is left out. */
export function traceOnly(headers: Record<string, unknown> | undefined): Headers | undefined {
  const names = [...TRACE_HEADERS, ...propagation.fields().map((name) => name.toLowerCase())];
  return fitting(headers, (name) => names.includes(name) && !name.includes("baggage"));
}

/** A context as the configured propagator writes it, but without baggage: that is not for other people's servers. */
export function headersForOthers(from: Context = context.active()): Headers | undefined {
  return fitting(inject(propagation.deleteBaggage(from)), () => true);
}

/** The context in the headers of an outside request, without its baggage. */
export function contextFromOthers(headers: Record<string, unknown>): Context {
  return propagation.deleteBaggage(extract(fitting(headers, () => true)));
}

/** Names a server. The path and the query are left out, since they often hold secrets. */
export function serverOf({ hostname, port, protocol }: URL): Attributes {
  return { "server.address": hostname, "server.port": Number(port) || (protocol === "https:" ? 443 : 80) };
}
