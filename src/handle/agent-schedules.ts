// `$schedule`, `$unschedule` and `$schedules` of a handle to an agent on the server.
import type { Schedule } from "../agent/handle.js";
import { scopes } from "../agent/scope.js";
import type { Exchange } from "../exchange/exchange.js";
import { requireMailbox } from "../exchange/registry/agent-errors.js";
import type { ScheduleRecord } from "../exchange/schedules/schedule-store.js";
import { checkScheduleId, planSchedule, type ScheduleOptions } from "../exchange/schedules/timing.js";
import { traceScheduling } from "../telemetry/on-demand/schedule-trace.js";
import { LyceumError, quote } from "../wire/errors.js";
import type { Binder } from "../wire/tags.js";
import { decodeValue } from "../wire/value-reader.js";
import { encodeValue } from "../wire/value-writer.js";
import type { TargetSchedules } from "./handle-proxy.js";

export interface AgentSchedulesServices {
  readonly exchange: Pick<Exchange, "schedules" | "registry" | "keys">;
  readonly maxValueBytes: number;
  readonly bind: Binder;
  /** The source of a call that is made outside any agent. */
  readonly source: string;
}

export class AgentSchedules implements TargetSchedules {
  constructor(
    private readonly services: AgentSchedulesServices,
    private readonly agent: string,
  ) {}

  async add(options: ScheduleOptions, action: string, given: unknown[]): Promise<string> {
    const { exchange, maxValueBytes } = this.services;
    const { agent } = this;
    const { id, timing } = planSchedule(options, Date.now());
    const args = encodeValue(given, "args", maxValueBytes);
    const source = scopes.getStore()?.agent ?? this.services.source;
    await exchange.schedules.inTurn(agent, id, async () => {
      const record = requireMailbox(agent, await exchange.keys.recordOf(agent, await exchange.registry.read(agent)));
      if (record.language === "python") throw takesNoSchedules(agent);
      const call = { agent, mailbox: record.mailbox, id, action, args, source, timing };
      await traceScheduling(record, { id, action, dueAt: timing.nextAt }, (trace) =>
        exchange.schedules.set({ ...call, trace }),
      );
    });
    return id;
  }

  async remove(id: string): Promise<boolean> {
    const { schedules } = this.services.exchange;
    checkScheduleId(id);
    return schedules.inTurn(this.agent, id, () => schedules.remove(this.agent, id));
  }

  async list(): Promise<Schedule[]> {
    const { exchange, bind } = this.services;
    const all: Schedule[] = [];
    for await (const page of exchange.schedules.list(this.agent)) for (const each of page) all.push(viewOf(each, bind));
    return all.sort((a, b) => a.nextAt - b.nextAt);
  }
}

function takesNoSchedules(id: string): LyceumError {
  const fix = "Give it a timer, or schedule a TypeScript agent that calls it";
  const message = `Agent ${quote(id)} runs in Python, so it takes no scheduled calls. ${fix}.`;
  return new LyceumError("INVALID_ARGUMENT", message);
}

/** A stored schedule as users see it. */
function viewOf({ id, action, args, timing }: ScheduleRecord, bind: Binder): Schedule {
  return { id, action, args: decodeValue(args, bind) as unknown[], ...timing };
}
