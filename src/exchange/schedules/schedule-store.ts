// Stores schedules. A schedule is a key of the registry, and a timer for its next firing.
//
// The timer is always set first. So a schedule never lacks one, and a timer that matches no schedule is dropped.
import { mapBounded } from "../../async/concurrency.js";
import { checkFormat, FORMAT, type Headers, NO_BODY } from "../../wire/envelope.js";
import { hasCode, quote } from "../../wire/errors.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import { randomName, textOf, token } from "../nats/subjects.js";
import type { AgentRecord } from "../registry/agent-record.js";
import type { Registry } from "../registry/registry.js";
import type { StoredMessage } from "../storage/stored-message.js";
import type { StreamStore } from "../storage/stream-store.js";
import type { Firing, Timers } from "./timers.js";
import type { Timing } from "./timing.js";

/** A call that is to be made later. */
export interface ScheduledCall {
  agent: string;
  /** The agent's mailbox. Terminating closes it, which ends the agent's schedules at one stroke. */
  mailbox: string;
  id: string;
  action: string;
  args: Uint8Array;
  /** Who made the schedule. */
  source?: string | undefined;
  /** The trace context of the call that made it. */
  trace?: Headers | undefined;
  timing: Timing;
}

/** A schedule as it is stored. It names its next firing. */
export interface ScheduleRecord extends ScheduledCall, Firing {
  /** The sequence number of the last firing's mailbox message. */
  lastMail?: number;
  /** It fires once, and that has begun. It can no longer be removed, and is not listed. */
  fired?: boolean;
}

/** A record with the message that holds it, which guards a change. */
export interface FoundSchedule {
  schedule: ScheduleRecord;
  entry: Pick<StoredMessage, "sequence" | "parts">;
}

const AT_ONCE = 32;
const ENDED_TTL = 1000;

const keyOf = (agent: string, id: string) => `schedule.${token(agent)}.${token(id)}`;

/** Whether the schedule's agent is still the one that it was made for. */
export function isForAgent({ mailbox }: ScheduledCall, record: AgentRecord | undefined): record is AgentRecord {
  return record?.mailbox === mailbox && record.status !== "terminated";
}

export class ScheduleStore {
  /** The last change that is under way, by key. None of these rejects. */
  readonly #changes = new Map<string, Promise<unknown>>();

  constructor(
    private readonly store: StreamStore,
    private readonly registry: Pick<Registry, "read">,
    private readonly timers: Pick<Timers, "set" | "clear">,
  ) {}

  /** Makes a change after this manager's earlier changes to the same schedule, so that the last one holds. */
  inTurn<T>(agent: string, id: string, change: () => Promise<T>): Promise<T> {
    const key = keyOf(agent, id);
    const result = this.#changes.get(key)?.then(change) ?? change();
    const ended: Promise<unknown> = result
      .catch(() => {})
      .then(() => this.#changes.get(key) === ended && this.#changes.delete(key));
    this.#changes.set(key, ended);
    return result;
  }

  /** Stores a schedule, in place of the agent's earlier one with that id. */
  async set(call: ScheduledCall): Promise<void> {
    const { agent, id } = call;
    const firing = { agent, id, series: randomName() + randomName(), count: 1 };
    let [old] = await Promise.all([this.find(agent, id), this.timers.set(firing, call.timing.nextAt)]);
    while (!(await this.replace(old, { ...call, ...firing }))) {
      const now = await this.find(agent, id);
      // A try whose answer was lost has stored it, and it has fired since. Its first timer is spent.
      if (now?.schedule.series === firing.series) break;
      old = now;
    }
    if (old) await this.timers.clear(old.schedule);
  }

  /** Removes a schedule. False if there was none that had yet to fire. */
  async remove(agent: string, id: string): Promise<boolean> {
    for (;;) {
      const found = await this.find(agent, id);
      if (!found || found.schedule.fired) return false;
      if (!(await this.delete(found))) continue;
      await this.timers.clear(found.schedule);
      return isForAgent(found.schedule, await this.registry.read(agent));
    }
  }

  /** Pages of the schedules of one agent or of all, without the framework's own. */
  async *list(agent?: string): AsyncGenerator<ScheduleRecord[]> {
    const seen = new Set<string>();
    for await (const keys of this.store.pages.keys(`schedule.${agent === undefined ? "*" : token(agent)}.*`)) {
      const names = keys.filter((key) => !seen.has(key) && seen.add(key)).map((key) => key.split(".").map(textOf));
      const records = new Map<string, Promise<AgentRecord | undefined>>();
      const page = await mapBounded(names as [string, string, string][], AT_ONCE, async ([, owner, id]) => {
        const schedule = id.startsWith("$") ? undefined : (await this.find(owner, id))?.schedule;
        if (!schedule || schedule.fired) return [];
        if (!records.has(owner)) records.set(owner, this.registry.read(owner));
        return isForAgent(schedule, await records.get(owner)) ? [schedule] : [];
      });
      yield page.flat();
    }
  }

  async find(agent: string, id: string): Promise<FoundSchedule | undefined> {
    for (let missed = 0; ; ) {
      const entry = await this.store.last(keyOf(agent, id));
      if (!entry) return undefined;
      const bytes = await this.store.load(entry);
      if (bytes) {
        const { v, ...schedule } = decodeValue(bytes) as ScheduleRecord & { v: unknown };
        checkFormat(v, `The schedule ${quote(id)} of agent ${quote(agent)}`);
        return { schedule, entry };
      }
      // Its parts are gone because it has just been replaced, or else for good.
      if (missed === entry.sequence) await this.store.delete(missed);
      missed = entry.sequence;
    }
  }

  /** Gives nothing if the schedule is no longer as it was found. */
  async replace(
    old: FoundSchedule | undefined,
    schedule: ScheduleRecord,
    ttl?: number,
  ): Promise<FoundSchedule | undefined> {
    const bytes = encodeValue({ v: FORMAT, ...schedule }, "schedule", Number.POSITIVE_INFINITY);
    const expected = old?.entry.sequence ?? 0;
    const entry = await this.store.put(keyOf(schedule.agent, schedule.id), bytes, { expected, ttl });
    if (typeof entry === "string") return undefined;
    await this.store.discard(old?.entry.parts);
    return { schedule, entry };
  }

  /**
   * False if the schedule is no longer as it was found.
   *
   * A server that is killed after a key's last message was deleted or expired brings back the message before it. So the
   * last two are both records that are not listed and do not fire.
   */
  async delete(found: FoundSchedule): Promise<boolean> {
    const ended = { ...found.schedule, args: NO_BODY, trace: undefined, series: "ended", fired: true };
    try {
      const beforeLast = found.schedule.fired ? found : await this.replace(found, ended);
      if (!beforeLast) return false;
      return (await this.replace(beforeLast, ended, ENDED_TTL)) !== undefined || beforeLast !== found;
    } catch (error) {
      // A full store takes no write, and removing schedules must still work there.
      if (hasCode(error, "OVERLOADED")) return this.store.remove(found.entry);
      throw error;
    }
  }
}
