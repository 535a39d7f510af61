// Telemetry for the call of a tool, by OpenTelemetry's GenAI conventions: a span, a duration and an exception.
import { type Attributes, context, type Histogram, type Meter, type Span, trace } from "@opentelemetry/api";
import { hasCode, RemoteError } from "../../wire/errors.js";
import { now, spanTime } from "../clock.js";
import { errorType, logException, markFailed } from "../exceptions.js";
import { emitLog } from "../logs/log.js";
import { throttled } from "../reports.js";
import { isTracing, meter, tracer } from "../scope.js";
import { captured } from "../setup/capture.js";
import { runningAgent } from "../setup/settings.js";

/** A tool as its telemetry names it. */
export interface TracedTool {
  name: string;
  description: string;
  /** `Type/action` of what it calls. */
  method: string;
  /** The id that the model gave this call. */
  callId?: string | undefined;
}

type Content = "arguments" | "result";

/** The variable by which GenAI instrumentations are asked for content. */
const CAPTURE_CONTENT = "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT";
const EXCEPTION = { name: "gen_ai.execute_tool.exception", message: "The call of a tool failed" };
/** The conventions' buckets: 10 ms, doubled thirteen times. */
const SECONDS = Array.from({ length: 14 }, (_, power) => 0.01 * 2 ** power);

const durations = new WeakMap<Meter, Histogram>();

/** The attributes of a span that runs a tool. */
export function toolAttributes({ name, description, callId }: Omit<TracedTool, "method">): Attributes {
  return {
    "gen_ai.operation.name": "execute_tool",
    "gen_ai.tool.name": name,
    "gen_ai.tool.type": "function",
    "gen_ai.tool.description": description,
    ...(typeof callId === "string" && { "gen_ai.tool.call.id": callId }),
  };
}

/** Records a tool's input or result, if the `capture` option or the standard variable asks for that. */
export function recordToolContent(span: Span | undefined, kind: Content, method: string, value: unknown): void {
  if (!span?.isRecording()) return;
  const isAsked = /^(true|span_only|span_and_event)$/i.test(process.env[CAPTURE_CONTENT]?.trim() ?? "");
  const text = captured(kind, method, value, runningAgent(), isAsked);
  if (text !== undefined) span.setAttribute(`gen_ai.tool.call.${kind}`, text);
}

/** Runs the call of a tool in its span. `work` is given the way to record content. */
export async function traceTool<T>(
  tool: TracedTool,
  work: (record: (kind: Content, value: unknown) => void) => Promise<T>,
): Promise<T> {
  const name = `execute_tool ${tool.name}`;
  const startedAt = now();
  // A model library may have opened this very span already. The SDK's spans have a name to read.
  const isOpen = (trace.getActiveSpan() as { name?: unknown } | undefined)?.name === name;
  const options = { attributes: toolAttributes(tool), startTime: spanTime(startedAt) };
  const span = isTracing() && !isOpen ? tracer().startSpan(name, options) : undefined;
  const inside = span ? trace.setSpan(context.active(), span) : context.active();
  const measured: Attributes = { "gen_ai.tool.name": tool.name, "gen_ai.tool.type": "function" };
  try {
    return await context.with(inside, () => work((kind, value) => recordToolContent(span, kind, tool.method, value)));
  } catch (error) {
    if (span) markFailed(span, error);
    // What an action threw is recorded once, at its agent.
    if (!(error instanceof RemoteError)) {
      const level = hasCode(error, "CANCELLED") ? "debug" : "warn";
      logException({ ...EXCEPTION, level }, error, { "gen_ai.tool.name": tool.name }, runningAgent(), inside);
    }
    measured["error.type"] = errorType(error);
    throw error;
  } finally {
    const endedAt = now();
    span?.end(spanTime(endedAt));
    duration()?.record((endedAt - startedAt) / 1000, measured, inside);
  }
}

function duration(): Histogram | undefined {
  const source = meter();
  if (source && !durations.has(source)) {
    const advice = { explicitBucketBoundaries: SECONDS };
    const options = { description: "Time from the call of a tool until its result", unit: "s", advice };
    durations.set(source, source.createHistogram("gen_ai.execute_tool.duration", options));
  }
  return source && durations.get(source);
}

/** The log records of `toolsOf`. */
export const toolReport = {
  noSchema: (tool: string) =>
    emitLog(
      throttled("no schema"),
      "A tool's argument has no JSON Schema, so a model must guess it; see docs/guides/tools.md",
      {
        "gen_ai.tool.name": tool,
      },
    ),
  noTools: (agent: string) =>
    emitLog(
      throttled("no tools"),
      "An agent gives no tools; declare `input` schemas on the actions that a model may call",
      {
        "lyceum.agent.id": agent,
      },
    ),
};
