// The span of a keyed agent's cold start, and the log records of its hosts.
import { ROOT_CONTEXT } from "@opentelemetry/api";
import type { Headers } from "../../wire/envelope.js";
import { messageOf } from "../../wire/errors.js";
import { now } from "../clock.js";
import { emitLog, type LogFields, type LogLevel } from "../logs/log.js";
import { continuing } from "../propagation.js";
import { throttled } from "../reports.js";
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

const AGENT = "lyceum.agent.id";
const TYPE = "lyceum.agent.type";

function log(level: LogLevel, message: string, fields: LogFields, agent?: string): void {
  emitLog(level, message, agent === undefined ? fields : { [AGENT]: agent, ...fields }, agent, ROOT_CONTEXT);
}

export const keyedReport = {
  serving: (type: string) => log("debug", "Serving agents by key", { [TYPE]: type }),
  stopping: (agent: string, why: "idle" | "room") =>
    log("debug", why === "idle" ? "Stopping an idle agent" : "Stopping an idle agent to make room", {}, agent),
  notStarted: (agent: string, error: unknown) =>
    log(throttled("keyed start"), "A keyed agent could not start", { reason: messageOf(error) }, agent),
  full: (type: string, maxAgents: number) =>
    log(throttled("keyed full"), "Calls wait, since this host has maxAgents agents and all have work", {
      [TYPE]: type,
      max_agents: maxAgents,
    }),
  unserved: (target: string, type: string, ms: number) =>
    log(
      throttled("keyed unserved"),
      `Calls are waiting for a keyed agent that no host has started. Run manager.serve(${type}) or "lyceum serve MODULE --keyed ${type}", or raise maxAgents`,
      { "lyceum.call.target": target, "lyceum.call.mailbox_ms": Math.round(ms) },
    ),
  tookOver: (type: string, { host, pid }: { host: string; pid: number }, agents: number) =>
    log("warn", "A host is gone, and its keyed agents have been started elsewhere", {
      [TYPE]: type,
      host,
      pid,
      agents,
    }),
  watchFailed: (type: string, error: unknown) =>
    log(throttled("keyed watch"), "The other hosts and the waiting mail could not be checked; trying again", {
      [TYPE]: type,
      reason: messageOf(error),
    }),
};
