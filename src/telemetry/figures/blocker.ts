// Finds out whose code blocks the event loop. The monitor thread interrupts the blocked thread, and has it evaluate
// `note()` in the middle of that code, where the agent and the span are still the active ones. So a call that does
// not block pays nothing.
import { type Context, context, ROOT_CONTEXT, trace } from "@opentelemetry/api";
import { processWide } from "../../packaging/process-wide.js";

/** Whose code is running. `method` is `Type/action`. */
type RunningCode = { agent: string; method?: string | undefined } | undefined;

const blocker = processWide("blocker.1", () => ({
  running: (): RunningCode => undefined,
  context: ROOT_CONTEXT,
  /** The monitor knows this by the name above: see exchange/monitor/stack-reader.ts. */
  note() {
    const { agent, method } = this.running() ?? {};
    this.context = context.active();
    return { agent, method, traceId: trace.getSpanContext(this.context)?.traceId };
  },
}));

/** Says how to find out whose code is running. */
export function trackRunningCode(running: () => RunningCode): void {
  blocker.running = running;
}

/** The trace context of the code that last blocked. It is given only once. */
export function takeBlockerContext(): Context {
  const noted = blocker.context;
  blocker.context = ROOT_CONTEXT;
  return noted;
}
