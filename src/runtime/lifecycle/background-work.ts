// Keeps track of an agent's code that runs for no call: a hook, a loop, or one firing of a timer or an event.
import { type InheritedContext, scopes } from "../../agent/scope.js";
import { currentTraceId } from "../../telemetry/spans.js";
import type { ChainLink } from "../../wire/envelope.js";
import { MAX_CHAIN } from "../../wire/size-bounds.js";
import type { Waiter } from "../run.js";
import type { RunContext } from "../run-context.js";

/** One piece of background work that is running. */
export interface BackgroundActivity {
  id: string;
  kind: "hook" | "loop" | "timer" | "event";
  /** `Type/name`. */
  method: string;
  /** In epoch milliseconds. */
  since: number;
  traceId: string | undefined;
  /** Whoever waits for it to end. Only `onStart` has one, for which the launch waits. */
  waiter: Waiter | undefined;
}

let activityCount = 0;

export class BackgroundWork {
  readonly #running: BackgroundActivity[] = [];

  constructor(private readonly context: Pick<RunContext, "id" | "type" | "plan">) {}

  /** Oldest first. */
  get running(): readonly BackgroundActivity[] {
    return this.#running;
  }

  /** The id of `onStart`, while that runs. */
  get onStartId(): string | undefined {
    return this.#running.find(({ waiter }) => waiter)?.id;
  }

  /**
   * Runs the work so that it can be listed, and so that its calls name it as their parent. With a `waiter`, its calls
   * also carry the chain of calls that wait for them, which the search for deadlocks follows.
   */
  async run(kind: BackgroundActivity["kind"], name: string, work: () => unknown, waiter?: Waiter): Promise<void> {
    const { id: agent, type, plan } = this.context;
    const id = `${kind}-${plan.run}-${++activityCount}`;
    const activity = { id, kind, method: `${type}/${name}`, since: Date.now(), traceId: currentTraceId(), waiter };
    const link: ChainLink = [agent, id, activity.method];
    const chain = waiter && [...(waiter.chain ?? []).slice(1 - MAX_CHAIN), link];
    const scope = { agent, method: activity.method, inherited: { id, chain } as InheritedContext | undefined };
    this.#running.push(activity);
    try {
      await scopes.run(scope, work);
    } finally {
      // Work that it left running keeps this scope, and must not name a parent that has ended.
      scope.inherited = undefined;
      this.#running.splice(this.#running.indexOf(activity), 1);
    }
  }
}
