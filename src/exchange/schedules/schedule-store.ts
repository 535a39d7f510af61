// Stores schedules. A schedule is a key of the registry, and a timer for its next firing.
//
// The timer is always set first. So a schedule never lacks one, and a timer that matches no schedule is dropped.
//
// A record without a timer is no schedule. There are such records, since a server that is killed can bring back the
// earlier versions of a key that was deleted. A timer is never overwritten, and so stays deleted.
import { mapBounded } from "../../async/concurrency.js";
import { checkFormat, FORMAT, type Headers } from "../../wire/envelope.js";
import { quote } from "../../wire/errors.js";
import { decodeValue } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import { randomName, textOf, token } from "../nats/subjects.js";
import type { AgentRecord } from "../registry/agent-record.js";
import type { Registry } from "../registry/registry.js";
import type { StoredMessage } from "../storage/stored-message.js";
import type { Sighting, StreamStore } from "../storage/stream-store.js";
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
  entry: Pick<StoredMessage, "sequence" | "parts"> & Partial<Sighting>;
}

const AT_ONCE = 32;
/** A record without a timer is deleted from this age on. A node that has just lost the lead may miss a newer timer. */
const LEFTOVER_AGE = 60_000;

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
    private readonly timers: Pick<Timers, "set" | "clear" | "has" | "prepare">,
  ) {}

  /** A backup may have left out the consumer that hands timers to hosts. Without schedules, this makes nothing. */
  async resume(): Promise<void> {
    if (await this.store.last("schedule.>")) await this.timers.prepare();
  }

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
      const hasTimer = await this.timers.has(found.schedule);
      // A delete whose answer was lost counts as done, though a firing may have changed the record before it.
      if (!(await this.delete(found)) || (await this.#stillHas(found.schedule))) continue;
      await this.timers.clear(found.schedule);
      return hasTimer && isForAgent(found.schedule, await this.registry.read(agent));
    }
  }

  /** Pages of the schedules of one agent or of all, without the framework's own. */
  async *list(agent?: string): AsyncGenerator<ScheduleRecord[]> {
    const seen = new Set<string>();
    for await (const keys of this.store.pages.keys(`schedule.${agent === undefined ? "*" : token(agent)}.*`)) {
      const names = keys.filter((key) => !seen.has(key) && seen.add(key)).map((key) => key.split(".").map(textOf));
      const records = new Map<string, Promise<AgentRecord | undefined>>();
      const page = await mapBounded(names as [string, string, string][], AT_ONCE, async ([, owner, id]) => {
        const schedule = id.startsWith("$") ? undefined : await this.#pending(owner, id);
        if (!schedule) return [];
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
  async replace(old: FoundSchedule | undefined, schedule: ScheduleRecord): Promise<FoundSchedule | undefined> {
    const bytes = encodeValue({ v: FORMAT, ...schedule }, "schedule", Number.POSITIVE_INFINITY);
    const expected = old?.entry.sequence ?? 0;
    const entry = await this.store.put(keyOf(schedule.agent, schedule.id), bytes, { expected });
    if (typeof entry === "string") return undefined;
    await this.store.discard(old?.entry.parts);
    return { schedule, entry };
  }

  /** False if the schedule is no longer as it was found. */
  delete(found: FoundSchedule): Promise<boolean> {
    return this.store.remove(found.entry);
  }

  /** The schedule, if it has yet to fire. */
  async #pending(agent: string, id: string): Promise<ScheduleRecord | undefined> {
    const found = await this.find(agent, id);
    if (!found) return undefined;
    const { schedule, entry } = found;
    if (await this.timers.has(schedule)) return schedule.fired ? undefined : schedule;
    if ((await this.store.clock.ageOf(entry.time as number)) > LEFTOVER_AGE) await this.delete(found);
    // It may have lost its timer by being replaced just now.
    return (await this.#stillHas(schedule)) ? undefined : this.#pending(agent, id);
  }

  async #stillHas({ agent, id, series }: Firing): Promise<boolean> {
    return (await this.find(agent, id))?.schedule.series === series;
  }
}
