// Spans and log records for the HTTP requests that deliver task updates to webhooks, and what any request to an outside
// server may reveal.
import {
  type Attributes,
  type Context,
  context,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  trace,
} from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { messageOf } from "../wire/errors.js";
import { now, spanTime } from "./clock.js";
import { markFailed } from "./exceptions.js";
import { emitLog } from "./logs/log.js";
import { extract, inject, TRACE_HEADERS } from "./propagation.js";
import { isTracing, tracer } from "./scope.js";

/** One try at posting one update. */
export interface WebhookTry {
  task: string;
  url: URL;
  /** The position of the update among those of its task. */
  index: number;
  /** How many tries came before this one. */
  tries: number;
}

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

function attributesOf({ task, url, index, tries }: WebhookTry): Attributes {
  return {
    ...serverOf(url),
    "lyceum.task.id": task,
    "lyceum.task.update": index,
    ...(tries > 0 && { "http.request.resend_count": tries }),
  };
}

/** Runs one try in a CLIENT span under `parent`. The work is given the headers that carry the trace on. */
export async function webhookSpan(
  attempt: WebhookTry,
  parent: Headers | undefined,
  work: (headers: Headers | undefined, noteStatus: (status: number) => void) => Promise<void>,
): Promise<void> {
  if (!isTracing()) return work(traceOnly(parent), () => {});
  const outer = extract(parent);
  const options = { kind: SpanKind.CLIENT, attributes: attributesOf(attempt), startTime: spanTime(now()) };
  const span: Span = tracer().startSpan("notify", options, outer);
  const noteStatus = (status: number) => void span.setAttribute("http.response.status_code", status);
  try {
    await context.with(trace.setSpan(outer, span), () => work(headersForOthers(), noteStatus));
  } catch (error) {
    markFailed(span, error);
    throw error;
  } finally {
    span.end(spanTime(now()));
  }
}

function log(level: "debug" | "warn" | "error", message: string, fields: Attributes, error: unknown): void {
  // A failure to reach every address of a host is an AggregateError, which has only a code.
  const reason = messageOf(error) || String((error as { code?: unknown }).code);
  emitLog(level, message, { ...fields, reason }, undefined, ROOT_CONTEXT);
}

/** The log records of webhooks. */
export const webhookReport = {
  retrying: (attempt: WebhookTry, error: unknown) =>
    log(
      attempt.tries === 0 ? "warn" : "debug",
      "A webhook did not take an update; trying again",
      attributesOf(attempt),
      error,
    ),
  gaveUp: (attempt: WebhookTry, error: unknown) =>
    log("error", "A webhook gets no more updates", attributesOf(attempt), error),
  notChecked: (error: unknown) => log("debug", "Could not look for webhooks that nobody posts", {}, error),
};
