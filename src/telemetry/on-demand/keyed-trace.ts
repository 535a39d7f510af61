// The span of a keyed agent's cold start, and the log records of its hosts.
import type { Headers } from "../../wire/envelope.js";
import { messageOf } from "../../wire/errors.js";
import { now } from "../clock.js";
import { continuing } from "../propagation.js";
import { logUntraced, throttled } from "../reports.js";
import { attributesOf, inSpan, type TracedAgent } from "../spans.js";

/** Why and when a host was asked to start an agent. */
export interface StartCause {
  /** The trace of the call that needs the agent. */
  headers: Headers | undefined;
  /** Whether a caller waits for the start, and will then call. */
  hasCaller: boolean;
  askedAt: number;
}

export function startCause(headers?: Headers, hasCaller = false): StartCause {
  return { headers, hasCaller, askedAt: now() };
}

/** The span begins when the host was asked, so it covers the claim of the id and any wait for room. */
export function traceColdStart(agent: TracedAgent, cause: StartCause, work: () => Promise<void>): Promise<void> {
  return continuing(cause.headers, () =>
    inSpan(`activate ${agent.type}`, attributesOf(agent), work, undefined, cause.askedAt),
  );
}

const TYPE = "lyceum.agent.type";

export const keyedReport = {
  serving: (type: string) => logUntraced("debug", "Serving agents by key", { [TYPE]: type }),
  stopping: (agent: string, why: "idle" | "room") =>
    logUntraced("debug", why === "idle" ? "Stopping an idle agent" : "Stopping an idle agent to make room", {}, agent),
  notStarted: (agent: string, error: unknown) =>
    logUntraced(throttled("keyed start"), "A keyed agent could not start", { reason: messageOf(error) }, agent),
  full: (type: string, maxAgents: number) =>
    logUntraced(throttled("keyed full"), "Calls wait, since this host has maxAgents agents and all have work", {
      [TYPE]: type,
      max_agents: maxAgents,
    }),
  unserved: (target: string, type: string, ms: number) =>
    logUntraced(
      throttled("keyed unserved"),
      `Calls are waiting for a keyed agent that no host has started. Run manager.serve(${type}) or "lyceum serve MODULE --keyed ${type}", or raise maxAgents`,
      { "lyceum.call.target": target, "lyceum.call.mailbox_ms": Math.round(ms) },
    ),
  tookOver: (type: string, { host, pid }: { host: string; pid: number }, agents: number) =>
    logUntraced("warn", "A host is gone, and its keyed agents have been started elsewhere", {
      [TYPE]: type,
      host,
      pid,
      agents,
    }),
  watchFailed: (type: string, error: unknown) =>
    logUntraced(throttled("keyed watch"), "The other hosts and the waiting mail could not be checked; trying again", {
      [TYPE]: type,
      reason: messageOf(error),
    }),
};
