import type { AgentStatus, CallOptions } from "../agent/handle.js";
import { scopes } from "../agent/scope.js";
import { LATE, pause, within } from "../async/timers.js";
import { unknownAgent } from "../exchange/registry/agent-errors.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import type { Reference } from "../wire/tags.js";
import type { Caller } from "./caller.js";
import { asControl, type Sending, type Target } from "./handle-proxy.js";

/** How long a stop waits behind earlier calls before it goes to the agent's own executor instead. */
const IN_TURN = 1000;

/** One agent, by its id. */
export class AgentTarget implements Target {
  /** `type` names the spans of calls that fail before the agent has told its type. */
  constructor(
    private readonly caller: Caller,
    readonly id: string,
    private readonly type: string | undefined,
  ) {}

  get reference(): Reference {
    return ["Handle", this.id];
  }

  call(action: string, args: unknown[], options: Sending): Promise<unknown> {
    return this.caller.call(this.id, this.type, action, args, options);
  }

  async status(): Promise<AgentStatus> {
    const { registry } = this.caller.exchange;
    const record = await registry.read(this.id);
    if (record?.status !== "online") return record?.status ?? "unknown";
    return (await registry.isOnline(record)) ? "online" : "offline";
  }

  async shutdown(terminate: boolean | undefined, { timeout = Number.POSITIVE_INFINITY, signal }: CallOptions) {
    // An agent that waited for its own stop would hold that stop up.
    if (scopes.getStore()?.agent === this.id) return void (await this.#ask(terminate, signal));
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
    const { registry } = this.caller.exchange;
    const launched = [...(this.caller.launched.get(this.id) ?? [])];
    if (launched.length > 0) {
      await within(
        IN_TURN,
        this.#ask(terminate, signal).catch(() => {}),
      );
      await Promise.all(launched.map((each) => each.stop(terminate)));
      if (!terminate) return;
    }
    do {
      const run = await this.#ask(terminate, signal);
      await this.#untilOver(run, signal);
      // Someone may launch it between the two, and then it must be asked again.
      if (terminate) await registry.end(this.id, true, undefined, async (record) => !(await registry.isOnline(record)));
    } while (terminate && !signal.aborted && (await this.status()) === "online");
  }

  /** Asks the agent to stop, and gives the run that will. */
  async #ask(terminate: boolean | undefined, signal: AbortSignal | undefined): Promise<string | undefined> {
    try {
      return (await this.call("$shutdown", [terminate], asControl({ signal }))) as string;
    } catch (error) {
      if (!hasCode(error, "AGENT_OFFLINE", "AGENT_TERMINATED", "AGENT_LOST")) throw error;
      // It may be stopping already.
      const record = await this.caller.exchange.registry.read(this.id);
      if (!record) throw unknownAgent(this.id);
      return record.owner?.run;
    }
  }

  async #untilOver(run: string | undefined, signal: AbortSignal): Promise<void> {
    const { registry } = this.caller.exchange;
    for (let delay = 2; run && !signal.aborted; delay = Math.min(delay * 2, 100)) {
      if ((await registry.runState(this.id, run)) !== "running") return;
      await pause(delay, signal);
    }
  }
}
