// Spans and log records for the HTTP requests that deliver task updates to webhooks.
import { type Attributes, context, ROOT_CONTEXT, type Span, SpanKind, trace } from "@opentelemetry/api";
import type { Headers } from "../wire/envelope.js";
import { messageOf } from "../wire/errors.js";
import { now, spanTime } from "./clock.js";
import { markFailed } from "./exceptions.js";
import { emitLog } from "./logs/log.js";
import { headersForOthers, serverOf, traceOnly } from "./outside-requests.js";
import { extract } from "./propagation.js";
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
