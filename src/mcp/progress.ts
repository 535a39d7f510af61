// Tells the client how far a call is, if it has asked for that. MCP demands a number that rises with each notification.
import type { ServerContext } from "@modelcontextprotocol/server";
import { mcpReport, withoutSpans } from "../telemetry/on-demand/mcp-trace.js";
import { textOf } from "./results.js";

const MAX_MESSAGE_LENGTH = 4000;
/** What the number rises by when a task that counts for itself has not counted on. */
const SMALL_STEP = 0.001;

export class ProgressReporter {
  #progress: number | undefined;
  /** The task's own count, once it has given one. */
  #counted: { total: number | undefined } | undefined;

  constructor(private readonly request: ServerContext["mcpReq"]) {}

  /** Reports an item of a stream or an artifact, or any other value that is no count. */
  item(value: unknown): Promise<void> {
    const last = this.#progress ?? 0;
    return this.#send(last + (this.#counted ? SMALL_STEP : 1), value);
  }

  /** Reports what a task gave to `job.progress`. `{ done, total, message }` is MCP's own count. */
  progress(value: unknown): Promise<void> {
    const { done, total, message } = Object(value);
    if (!Number.isFinite(done)) return this.item(value);
    this.#counted = { total: Number.isFinite(total) ? total : undefined };
    const last = this.#progress ?? Number.NEGATIVE_INFINITY;
    return this.#send(done > last ? done : last + SMALL_STEP, message);
  }

  async #send(progress: number, about: unknown): Promise<void> {
    this.#progress = progress;
    const progressToken = this.request._meta?.progressToken;
    if (progressToken === undefined) return;
    try {
      const message = about === undefined ? undefined : textOf(about).slice(0, MAX_MESSAGE_LENGTH).toWellFormed();
      const params = { progressToken, progress, total: this.#counted?.total, message };
      await withoutSpans(() => this.request.notify({ method: "notifications/progress", params }));
    } catch (error) {
      // The value has no JSON form, or the client has gone. Neither must fail the call.
      mcpReport.protocolError(error);
    }
  }
}
