// What the monitor thread answers over NATS, also while its host's event loop is blocked. A request is the JSON
// `{ "ask": NAME }`, sent to the host's subject followed by `.monitor`.
import type { Stall } from "./messages.js";

/** What the answers are made from. */
export interface MonitorView {
  /** The latest stalls of the host's event loop, oldest first. */
  stalls: readonly Stall[];
  /** The stall that it is in now. */
  blocked: Stall | undefined;
  /** False once the loop has been blocked for longer than `limits.maxBlock`. */
  alive: boolean;
}

const ANSWERS = new Map<unknown, (view: MonitorView) => object>([
  ["alive", ({ alive }) => ({ alive })],
  ["stalls", ({ stalls, blocked }) => ({ stalls, blocked, now: Date.now() })],
]);

/** The answer to a request, as JSON. */
export function answerRequest(request: string, view: MonitorView): string {
  let answer: ((view: MonitorView) => object) | undefined;
  try {
    answer = ANSWERS.get(JSON.parse(request).ask);
  } catch {}
  const message = `A monitor takes {"ask": NAME}, with one of these names: ${[...ANSWERS.keys()].join(", ")}.`;
  return JSON.stringify({ v: 1, ...(answer?.(view) ?? { error: { code: "INVALID_ARGUMENT", message } }) });
}
