// Writes the answer to one JSON-RPC request, as JSON or as server-sent events. While there is nothing to say it sends
// filler, since clients and proxies give up a connection that is silent.
import { once } from "node:events";
import type { ServerResponse } from "node:http";
import { formatSSEErrorEvent, formatSSEEvent, SSE_HEADERS } from "@a2a-js/sdk";
import { realTimers } from "../../async/timers.js";
import { JSON_HEADERS } from "../../http/refusal.js";

/** Milliseconds between fillers. The official Python client gives up after 5 silent seconds. */
const HEARTBEAT = 2000;

/** The filler is a comment among events, and white space before JSON. */
const FORMS = {
  json: { headers: JSON_HEADERS, filler: "\n" },
  events: { headers: SSE_HEADERS, filler: ":\n\n" },
};

export class AnswerWriter {
  #form: keyof typeof FORMS = "json";
  #heartbeat: NodeJS.Timeout | undefined;

  constructor(private readonly response: ServerResponse) {}

  /** Starts the filler. The headers wait for the first bytes, so that a quick failure can still be plain JSON. */
  begin(form: keyof typeof FORMS): void {
    this.#form = form;
    this.#heartbeat = realTimers.setInterval(() => this.#write(FORMS[form].filler), HEARTBEAT);
  }

  /** Resolves when the connection can take more. */
  async event(event: unknown, signal: AbortSignal): Promise<void> {
    if (!this.#write(formatSSEEvent(event))) await once(this.response, "drain", { signal });
  }

  /** Ends the response, with this JSON if it is no stream. */
  end(answer?: unknown): void {
    this.#end(answer === undefined ? "" : JSON.stringify(answer));
  }

  /** With `asEvent`, a request for a stream gets its error in a stream even if nothing has been sent yet. */
  fail(answer: unknown, asEvent: boolean): void {
    if (!asEvent && !this.response.headersSent) this.#form = "json";
    if (this.#form === "json") this.end(answer);
    else this.#end(asEvent ? formatSSEEvent(answer) : formatSSEErrorEvent(answer));
  }

  #end(text: string): void {
    realTimers.clearInterval(this.#heartbeat);
    this.#writeHead();
    this.response.end(text);
  }

  #write(text: string): boolean {
    this.#writeHead();
    return this.response.write(text);
  }

  #writeHead(): void {
    if (this.response.headersSent) return;
    // A server that is closing has set this header already.
    const connection = this.response.getHeader("connection");
    this.response.writeHead(200, { ...FORMS[this.#form].headers, ...(connection && { Connection: connection }) });
  }
}
