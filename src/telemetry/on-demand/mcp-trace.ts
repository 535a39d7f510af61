// Telemetry for an MCP server. The SDK makes the spans and durations of OpenTelemetry's MCP conventions, with the trace
// context in `_meta` as their parent. This adds what only Lyceum knows, and has the server's log records.
import { context, createContextKey, propagation, ROOT_CONTEXT, type Span, trace } from "@opentelemetry/api";
import type { Headers } from "../../wire/envelope.js";
import { messageOf } from "../../wire/errors.js";
import { emitLog } from "../logs/log.js";
import { contextFromOthers, traceOnly } from "../outside-requests.js";
import { throttled } from "../reports.js";
import { recordToolContent, type TracedTool, toolAttributes } from "./tool-trace.js";

/** Under this key in the context, OpenTelemetry's SDK makes no span. Only the SDK exports a name for it. */
const SUPPRESS_TRACING = createContextKey("OpenTelemetry SDK Context Key SUPPRESS_TRACING");

/** Who sent a request. */
interface Sender {
  caller: string | undefined;
  isLocal: boolean;
  meta: Record<string, unknown> | undefined;
}

/** The call of a tool. It must be made inside the SDK's span for the request. */
export class McpCallTrace {
  /** The request's trace context, which a process with no SDK passes on as it is. */
  readonly headers: Headers | undefined;
  readonly #span: Span | undefined = trace.getActiveSpan();

  constructor(
    private readonly tool: TracedTool,
    private readonly sender: Sender,
  ) {
    this.headers = traceOnly(sender.meta);
  }

  /** Notes the tool, its input and who called. */
  began(input: unknown): void {
    const { caller, isLocal } = this.sender;
    this.#span?.setAttributes({
      ...toolAttributes(this.tool),
      ...(isLocal && { "network.transport": "pipe" }),
      ...(caller !== undefined && { "lyceum.mcp.caller": caller }),
    });
    recordToolContent(this.#span, "arguments", this.tool.method, input);
  }

  /** Runs `work` without the client's baggage, which agents and their logs would take for the application's own. */
  run<T>(work: () => T): T {
    return context.with(propagation.deleteBaggage(context.active()), work);
  }

  noteTask(id: string): void {
    this.#span?.setAttribute("lyceum.task.id", id);
  }

  returned(result: unknown): void {
    recordToolContent(this.#span, "result", this.tool.method, result);
  }

  /** For a failure of the framework, whose message the client may not be told. */
  failed(error: unknown): void {
    const fields = { "gen_ai.tool.name": this.tool.name, error };
    emitLog(throttled("mcp call"), "The call of an MCP tool failed", fields);
  }
}

/** Runs `work` in the trace of an HTTP request. The SDK links to that if `_meta` names a parent, and else continues it. */
export function inHttpTrace<T>(headers: Record<string, unknown>, work: () => T): T {
  return trace.getActiveSpan() ? work() : context.with(contextFromOthers(headers), work);
}

/** For sending progress. A span for each item of a stream would bury the rest of the trace. */
export function withoutSpans<T>(work: () => T): T {
  return context.with(context.active().setValue(SUPPRESS_TRACING, true), work);
}

function logAbout(level: "debug" | "warn", message: string, agent: string, fields = {}): void {
  emitLog(level, message, { "lyceum.agent.id": agent, ...fields }, undefined, ROOT_CONTEXT);
}

/** The log records of an MCP server. */
export const mcpReport = {
  failed: (error: unknown) => emitLog(throttled("mcp"), "An MCP request could not be served", { error }),
  /** Most are a client's mistakes, which it is told of. */
  protocolError: (error: unknown) =>
    emitLog("debug", "An MCP message could not be read or sent", { reason: messageOf(error) }),
  stdioBroke: (error: unknown) =>
    emitLog("error", "The connection to the MCP client broke, so the server closes", { reason: messageOf(error) }),
  notDescribed: (agent: string) => logAbout("warn", "An agent does not answer; its tools appear once it runs", agent),
  describeFailed: (agent: string, error: unknown) =>
    logAbout("debug", "An agent did not describe itself", agent, { reason: messageOf(error) }),
};
