// Writes the SDK's answer to an HTTP request: one JSON message, or a stream of events.
import { once } from "node:events";
import type { ServerResponse } from "node:http";
import { LATE, onAbort, within } from "../../async/timers.js";

/** Proxies and clients give up a request that is silent for long. The SDK keeps only its event streams alive. */
export const HEARTBEAT = 4000;
const EVENT_STREAM = { "content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no" };

/** `hungUp` aborts when the response closes. `ended` is for a stream that would never end by itself. */
export async function sendAnswer(
  answering: Promise<Response>,
  response: ServerResponse,
  hungUp: AbortSignal,
  ended?: AbortSignal,
): Promise<void> {
  while ((await within(HEARTBEAT, answering, hungUp)) === LATE && !hungUp.aborted) {
    if (!response.headersSent) response.writeHead(200, EVENT_STREAM);
    response.write(":\n\n");
  }
  const answer = await answering;
  if (!response.headersSent) {
    // The shared server decides whether the connection stays open.
    const headers = [...answer.headers].filter(([name]) => name !== "connection");
    response.writeHead(answer.status, Object.fromEntries(headers)).flushHeaders();
  } else if (answer.headers.get("content-type") !== EVENT_STREAM["content-type"]) {
    return void response.end(`event: message\ndata: ${await answer.text()}\n\n`);
  }
  try {
    if (answer.body) await copy(answer.body.getReader(), response, hungUp, ended);
  } finally {
    response.end();
  }
}

async function copy(
  reader: ReadableStreamDefaultReader<Uint8Array>,
  response: ServerResponse,
  hungUp: AbortSignal,
  ended = hungUp,
): Promise<void> {
  const stop = () => void reader.cancel().catch(() => {});
  if (hungUp.aborted || ended.aborted) return stop();
  const unlistens = [onAbort(hungUp, stop), onAbort(ended, stop)];
  try {
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      if (!response.write(next.value)) await once(response, "drain", { signal: hungUp }).catch(stop);
    }
  } finally {
    for (const unlisten of unlistens) unlisten();
  }
}
