// Shows a run to telemetry: which service it belongs to, and how many calls wait for it.
import type { Exchange } from "../../exchange/exchange.js";
import type { AgentRecord } from "../../exchange/registry/agent-record.js";
import { countMail } from "../../exchange/registry/mail-inspection.js";
import type { LiveAgent } from "../../telemetry/live-agents.js";
import type { Dispatcher } from "../dispatch/dispatcher.js";

export class LiveRun implements LiveAgent {
  constructor(
    private readonly record: AgentRecord,
    readonly serviceName: string | undefined,
    private readonly dispatcher: Pick<Dispatcher, "waiting" | "hasMail" | "running">,
    private readonly exchange: Pick<Exchange, "stores">,
  ) {}

  get id(): string {
    return this.record.id;
  }

  get type(): string {
    return this.record.type;
  }

  queued(): number {
    return this.dispatcher.waiting;
  }

  stored(): number | Promise<number> {
    return this.dispatcher.hasMail ? this.#countMail() : 0;
  }

  async #countMail(): Promise<number> {
    const count = await countMail(this.exchange, this.record);
    // A durable call stays in the mailbox while it runs.
    const started = [...this.dispatcher.running].filter(({ incoming }) => incoming.mailed && incoming.terms.durable);
    return Math.max(0, count - started.length);
  }
}
