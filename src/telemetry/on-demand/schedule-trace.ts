// The spans and log records of schedules. Each firing is a trace of its own, linked to the span that made the schedule.
import { type Attributes, ROOT_CONTEXT, trace } from "@opentelemetry/api";
import type { Headers } from "../../wire/envelope.js";
import { messageOf } from "../../wire/errors.js";
import { emitLog } from "../logs/log.js";
import { traceOnly } from "../outside-requests.js";
import { extract, inject } from "../propagation.js";
import { throttled } from "../reports.js";
import { attributesOf, inSpan, type TracedAgent, untraced } from "../spans.js";

interface TracedSchedule {
  id: string;
  action: string;
  /** In epoch milliseconds. */
  dueAt: number;
}

const ID = "lyceum.schedule.id";

function describe(agent: TracedAgent, { id, dueAt }: TracedSchedule): Attributes {
  return { ...attributesOf(agent), [ID]: id, "lyceum.schedule.due": new Date(dueAt).toISOString() };
}

/** `store` gets the trace context to keep with the schedule. */
export function traceScheduling(
  agent: TracedAgent,
  schedule: TracedSchedule,
  store: (context: Headers | undefined) => Promise<void>,
): Promise<void> {
  const attributes = describe(agent, schedule);
  return inSpan(`schedule ${agent.type}/${schedule.action}`, attributes, async () => {
    await store(traceOnly(inject()));
    emitLog("debug", "Call scheduled", attributes, agent.id);
  });
}

/** `send` gets the headers that make the call a part of the new trace. */
export function traceFiring<T>(
  agent: TracedAgent,
  schedule: TracedSchedule & { trace?: Headers | undefined },
  send: (headers: Headers | undefined) => Promise<T>,
): Promise<T> {
  const attributes = {
    ...describe(agent, schedule),
    "lyceum.schedule.late_ms": Math.max(0, Date.now() - schedule.dueAt),
  };
  const work = () => {
    emitLog("debug", "Schedule fired", attributes, agent.id);
    return send(inject());
  };
  const link = trace.getSpanContext(extract(schedule.trace));
  return untraced(() => inSpan(`fire ${agent.type}/${schedule.action}`, attributes, work, link));
}

type Named = { agent: string; id: string };

const about = ({ agent, id }: Named) => ({ "lyceum.agent.id": agent, [ID]: id });

export const scheduleReport = {
  merged: (schedule: Named) =>
    emitLog(
      "debug",
      "A firing was left out, since the last has not finished",
      about(schedule),
      schedule.agent,
      ROOT_CONTEXT,
    ),
  notPermitted: (error: unknown) =>
    emitLog(
      throttled("schedule permission"),
      "This process fires no more schedules, and leaves that to other hosts",
      { reason: messageOf(error) },
      undefined,
      ROOT_CONTEXT,
    ),
  putOff: (schedule: Named, error: unknown) =>
    emitLog(
      throttled("schedule"),
      "A scheduled call could not be stored in its mailbox; trying again",
      { ...about(schedule), reason: messageOf(error) },
      schedule.agent,
      ROOT_CONTEXT,
    ),
};
