// The schedules of a local handle. They are kept in memory, and follow the handle's clock.

import type { Schedule } from "../src/agent/handle.js";
import { inCleanContext } from "../src/async/clean-context.js";
import { checkScheduleId, planSchedule, type ScheduleOptions, timeAfter } from "../src/exchange/schedules/timing.js";
import type { TargetSchedules } from "../src/handle/handle-proxy.js";
import type { TaskClock } from "../src/tasks/durable/durable-services.js";
import { LyceumError } from "../src/wire/errors.js";
import { copy } from "./local-values.js";

/** The agent that the calls are for. */
interface ScheduleHome {
  readonly clock: TaskClock;
  /** Whether the agent has stopped for good. */
  isOver(): boolean;
  /** Throws if the agent has no such action. */
  checkCall(action: string): void;
  /** Resolves when the call has ended, however. */
  fire(action: string, args: unknown[]): Promise<unknown>;
}

export class LocalSchedules implements TargetSchedules {
  readonly #byId = new Map<string, { schedule: Schedule; removal: AbortController }>();

  constructor(private readonly home: ScheduleHome) {}

  async add(options: ScheduleOptions, action: string, given: unknown[]): Promise<string> {
    const { id, timing } = planSchedule(options, this.home.clock.now());
    const schedule = { id, action, args: copy(given, "args") as unknown[], ...timing };
    if (this.home.isOver()) throw new LyceumError("AGENT_TERMINATED", "The agent has been shut down.");
    this.home.checkCall(action);
    const removal = new AbortController();
    this.#byId.get(id)?.removal.abort();
    this.#byId.set(id, { schedule, removal });
    void inCleanContext(() => this.#follow(schedule, removal.signal));
    return id;
  }

  async remove(id: string): Promise<boolean> {
    checkScheduleId(id);
    this.#byId.get(id)?.removal.abort();
    return this.#byId.delete(id);
  }

  async list(): Promise<Schedule[]> {
    if (this.home.isOver()) this.clear();
    const all = [...this.#byId.values()].map(({ schedule }) => copy(schedule, "args") as Schedule);
    return all.sort((a, b) => a.nextAt - b.nextAt);
  }

  clear(): void {
    for (const id of this.#byId.keys()) void this.remove(id);
  }

  /** As on a server, a firing is left out while the one before it has not finished. */
  async #follow(schedule: Schedule, removed: AbortSignal): Promise<void> {
    const { clock } = this.home;
    let running: Promise<unknown> | undefined;
    for (let nextAt: number | undefined = schedule.nextAt; nextAt !== undefined; ) {
      await clock.delay(nextAt - clock.now(), removed);
      if (this.home.isOver()) this.clear();
      if (removed.aborted) return;
      nextAt = timeAfter(schedule, clock.now());
      if (nextAt === undefined) this.#byId.delete(schedule.id);
      else schedule.nextAt = nextAt;
      if (running) continue;
      running = this.home.fire(schedule.action, schedule.args).then(() => {
        running = undefined;
      });
    }
  }
}
