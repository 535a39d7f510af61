// What an ordinary handle stands for: one agent, addressed by its id. It passes calls on, and knows how to stop the
// agent and wait for that.
import type { AgentStatus, CallOptions } from "../agent/handle.js";
import { scopes } from "../agent/scope.js";
import { type Backoff, backoffDelay } from "../async/backoff.js";
import { LATE, pause, within } from "../async/timers.js";
import { unknownAgent } from "../exchange/registry/agent-errors.js";
import type { Registry } from "../exchange/registry/registry.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import type { Reference } from "../wire/tags.js";
import { asControl, type CallAgent, type CallSettings, type Target, type TargetSchedules } from "./handle-proxy.js";
import type { LaunchedAgents } from "./launched-agents.js";

/**
 * A stop is first sent as a call, so that it comes after earlier calls. If this connection launched the agent, its
 * supervisor is told as well after this many milliseconds at most.
 */
const ORDERED_STOP_WAIT = 1000;

/** How often the registry is asked whether a run has ended. */
const POLLING: Backoff = { first: 2, max: 100 };

export interface AgentTargetServices {
  readonly registry: Pick<Registry, "read" | "isOnline" | "end" | "runState">;
  readonly launched: Pick<LaunchedAgents, "withId">;
  readonly call: CallAgent;
  schedulesOf(id: string): TargetSchedules;
}

export class AgentTarget implements Target {
  /** `type` names the spans of calls that fail before the agent has told its type. */
  constructor(
    private readonly services: AgentTargetServices,
    readonly id: string,
    private readonly type: string | undefined,
  ) {}

  get reference(): Reference {
    return ["Handle", this.id];
  }

  get schedules(): TargetSchedules {
    return this.services.schedulesOf(this.id);
  }

  call(action: string, args: unknown[], options: CallSettings): Promise<unknown> {
    return this.services.call(this.id, this.type, action, args, options);
  }

  async status(): Promise<AgentStatus> {
    const { registry } = this.services;
    const record = await registry.read(this.id);
    if (record?.status !== "online") return record?.status ?? "unknown";
    return (await registry.isOnline(record)) ? "online" : "offline";
  }

  async shutdown(terminate: boolean | undefined, { timeout = Number.POSITIVE_INFINITY, signal }: CallOptions) {
    // An agent that waited for its own stop would hold that stop up.
    if (scopes.getStore()?.agent === this.id) return void (await this.#requestStop(terminate, signal));
    const waiting = new AbortController();
    try {
      if ((await within(timeout, this.#stop(terminate, waiting.signal), signal)) !== LATE) return;
    } finally {
      waiting.abort();
    }
    const message = `Agent ${quote(this.id)} has not stopped yet, and may still do so.`;
    throw new LyceumError(signal?.aborted ? "CANCELLED" : "TIMEOUT", message);
  }

  async #stop(terminate: boolean | undefined, signal: AbortSignal): Promise<void> {
    const { registry } = this.services;
    const launched = this.services.launched.withId(this.id);
    if (launched.length > 0) {
      await within(
        ORDERED_STOP_WAIT,
        this.#requestStop(terminate, signal).catch(() => {}),
      );
      await Promise.all(launched.map((each) => each.stop(terminate)));
      if (!terminate) return;
    }
    do {
      const run = await this.#requestStop(terminate, signal);
      await this.#untilRunEnds(run, signal);
      // Someone may launch the id again before its record is closed. That new run must then be stopped too.
      if (terminate) await registry.end(this.id, true, undefined, async (record) => !(await registry.isOnline(record)));
    } while (terminate && !signal.aborted && (await this.status()) === "online");
  }

  /** Asks the agent to stop. Gives the name of the run that is going to end, if there is one. */
  async #requestStop(terminate: boolean | undefined, signal: AbortSignal | undefined): Promise<string | undefined> {
    try {
      return (await this.call("$shutdown", [terminate], asControl({ signal }))) as string;
    } catch (error) {
      if (!hasCode(error, "AGENT_OFFLINE", "AGENT_TERMINATED", "AGENT_LOST")) throw error;
      // It may be stopping already.
      const record = await this.services.registry.read(this.id);
      if (!record) throw unknownAgent(this.id);
      return record.owner?.run;
    }
  }

  async #untilRunEnds(run: string | undefined, signal: AbortSignal): Promise<void> {
    const { registry } = this.services;
    for (let polls = 0; run && !signal.aborted; polls++) {
      if ((await registry.runState(this.id, run)) !== "running") return;
      await pause(backoffDelay(POLLING, polls), signal);
    }
  }
}
