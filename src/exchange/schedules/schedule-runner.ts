// Turns a timer that has gone off into a durable one-way call in its agent's mailbox, and sets the next timer. Any
// process that hosts agents does this for all agents.
//
// A process may die after any step, and another then begins again. The call has the same id each time, so it runs once.
import { type Backoff, backoffDelay } from "../../async/backoff.js";
import { scheduleReport, traceFiring } from "../../telemetry/on-demand/schedule-trace.js";
import type { Headers } from "../../wire/envelope.js";
import { messageOf } from "../../wire/errors.js";
import { encodeMailboxMessage } from "../../wire/mailbox-message.js";
import { mailboxFull } from "../registry/agent-errors.js";
import type { AgentRecord } from "../registry/agent-record.js";
import type { KeyStarter } from "../registry/keyed/key-starter.js";
import type { Registry } from "../registry/registry.js";
import { mailboxKey } from "../storage/keys.js";
import type { Stores } from "../storage/stores.js";
import { type FoundSchedule, isForAgent, type ScheduleRecord, type ScheduleStore } from "./schedule-store.js";
import type { DueTimer, Timers } from "./timers.js";
import { timeAfter } from "./timing.js";

const DELAY: Backoff = { first: 250, max: 30_000 };
/** A timer can go off before its schedule is stored. After this many delays, about two minutes, that is ruled out. */
const MAX_DELAYS_UNMATCHED = 10;
/** It can also go off before the firing that set it has been recorded. After about 8 s, the next goes ahead anyway. */
const MAX_DELAYS_AHEAD = 5;

export interface ScheduleRunnerServices {
  readonly schedules: ScheduleStore;
  readonly timers: Pick<Timers, "set" | "clear" | "stopListening">;
  readonly stores: Pick<Stores, "mail">;
  readonly registry: Pick<Registry, "read">;
  readonly keys: Pick<KeyStarter, "startSoon">;
}

export class ScheduleRunner {
  constructor(private readonly services: ScheduleRunnerServices) {}

  /** It never rejects. What can't be done now is put off with a new timer, so that it does not hold up the others. */
  async run(timer: DueTimer): Promise<void> {
    const { firing } = timer;
    const { delays = 0 } = firing;
    const isDone = await this.#fire(timer).catch((error) => scheduleReport.putOff(firing, error));
    try {
      const later = Date.now() + backoffDelay(DELAY, delays);
      if (!isDone) await this.services.timers.set({ ...firing, delays: delays + 1 }, later);
      await timer.confirm();
    } catch (error) {
      // The server hands the timer out again. A process that may not set or confirm timers leaves them to the others.
      if (!/denied permission/.test(messageOf(error))) return;
      scheduleReport.notPermitted(error);
      await this.services.timers.stopListening(0);
    }
  }

  /** False if the timer must go off again. */
  async #fire({ firing, isRepeat }: DueTimer): Promise<boolean> {
    const { schedules, registry } = this.services;
    const [found, record] = await Promise.all([schedules.find(firing.agent, firing.id), registry.read(firing.agent)]);
    const { delays = 0 } = firing;
    if (found?.schedule.series !== firing.series) return delays >= MAX_DELAYS_UNMATCHED;
    // The record and the timer are in two streams. After a restore from a backup, either may be behind for good.
    if (found.schedule.count < firing.count && delays < MAX_DELAYS_AHEAD) return false;
    if (found.schedule.count > firing.count) {
      const { agent, id, series, count, timing } = found.schedule;
      await this.services.timers.set({ agent, id, series, count }, timing.nextAt);
      return true;
    }
    const schedule = { ...found.schedule, count: firing.count };
    if (!isForAgent(schedule, record)) return schedules.delete(found);
    const nextAt = timeAfter(schedule.timing, Date.now());
    if (nextAt === undefined) return this.#fireLast(found, record, isRepeat);

    const lastMail = (await this.#waitingFiring(schedule)) ?? (await this.#send(schedule, record, isRepeat));
    const next = { agent: firing.agent, id: firing.id, series: firing.series, count: firing.count + 1 };
    await this.services.timers.set(next, nextAt);
    if (await schedules.replace(found, { ...schedule, ...next, lastMail, timing: { ...schedule.timing, nextAt } })) {
      return true;
    }
    // It was removed or replaced meanwhile, unless another process has dealt with this same firing.
    const now = await schedules.find(firing.agent, firing.id);
    if (now?.schedule.series !== firing.series) await this.services.timers.clear(next);
    return true;
  }

  /** The mark comes first, so that a removal either stops the call or says that it came too late. */
  async #fireLast(found: FoundSchedule, record: AgentRecord, isRepeat: boolean): Promise<boolean> {
    const { schedules } = this.services;
    const marked = found.schedule.fired ? found : await schedules.replace(found, { ...found.schedule, fired: true });
    if (!marked) return false;
    await this.#send(marked.schedule, record, isRepeat);
    await schedules.delete(marked);
    return true;
  }

  /** The last firing's message, if it has not finished. That one then stands for this one too. */
  async #waitingFiring(schedule: ScheduleRecord): Promise<number | undefined> {
    const { agent, mailbox, lastMail } = schedule;
    if (lastMail === undefined) return undefined;
    const [first] = await this.services.stores.mail.range(mailboxKey(agent, mailbox), lastMail, 1);
    if (first?.sequence !== lastMail) return undefined;
    scheduleReport.merged(schedule);
    return lastMail;
  }

  /** Gives the sequence number of the mailbox message. */
  #send(schedule: ScheduleRecord, record: AgentRecord, isRepeat: boolean): Promise<number> {
    const { stores, keys } = this.services;
    const { agent, mailbox, series, count, action, source, args } = schedule;
    // The framework's own calls make no spans.
    const quiet = action.startsWith("$") || undefined;
    const terms = { source, oneWay: true, durable: true, quiet };
    const encode = (again: true | undefined) =>
      encodeMailboxMessage({ from: `schedule.${series}.0-0`, call: count, action, terms, again, body: args });
    const store = async (headers?: Headers) => {
      const options = { id: `${series}-${count}`, headers, again: () => encode(true) };
      const position = await stores.mail.put(mailboxKey(agent, mailbox), encode(isRepeat || undefined), options);
      if (typeof position === "string") throw mailboxFull(agent);
      keys.startSoon(agent, headers);
      return position.sequence;
    };
    return quiet ? store() : traceFiring(record, { ...schedule, dueAt: schedule.timing.nextAt }, store);
  }
}
