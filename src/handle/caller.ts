import type { Handle } from "../agent/handle.js";
import type { Exchange } from "../exchange/exchange.js";
import type { Query } from "../exchange/registry/agent-record.js";
import { TaskLog } from "../exchange/storage/task-log.js";
import { type TaskAccess, TaskClient } from "../tasks/task-client.js";
import { WebhookDispatcher } from "../tasks/webhook-dispatcher.js";
import { checkName } from "../wire/option-checks.js";
import type { Binder } from "../wire/tags.js";
import { AgentTarget } from "./agent-target.js";
import { GroupTarget } from "./group-target.js";
import { asControl, createHandle, type Sending } from "./handle-proxy.js";
import { PendingCall } from "./pending-call.js";

/** An agent that this connection launched, which can be stopped even while it is starting or restarting. */
export interface Launched {
  readonly id: string;
  stop(terminate: boolean | undefined): Promise<unknown>;
}

/** The calling side of one connection. Handles and tasks that arrive in values are bound to it. */
export class Caller {
  readonly launched = new Map<string, Set<Launched>>();
  readonly bind: Binder = ([kind, address]) => {
    if (kind === "Group") return this.find(address as Query);
    return kind === "Task" ? this.task(address as string) : this.handle(address as string);
  };
  readonly webhookDispatcher: WebhookDispatcher;
  /** The source of calls that no agent makes. */
  readonly source: string;
  readonly #tasks: TaskAccess;
  #calls = 0;

  constructor(
    readonly exchange: Exchange,
    allowedWebhooks: string[],
  ) {
    this.source = `client:${exchange.name}`;
    this.webhookDispatcher = new WebhookDispatcher(exchange, allowedWebhooks, {
      task: (id) => this.task(id),
      hasAgents: () => this.launched.size > 0 || exchange.presence.hasRuns,
    });
    this.#tasks = {
      webhookDispatcher: this.webhookDispatcher,
      bind: this.bind,
      grace: exchange.transport.limits.reconnectGrace,
      signal: exchange.transport.signal,
      history: (id) => new TaskLog(exchange, id),
      runState: (agent, run) => exchange.registry.runState(agent, run),
      control: (agent, name, args) => this.call(agent, undefined, name, args, asControl()),
    };
  }

  handle(id: string, type?: string): Handle {
    checkName("An agent's id", id);
    return createHandle(new AgentTarget(this, id, type));
  }

  find(query: Query): Handle {
    return createHandle(new GroupTarget(this, query));
  }

  task(id: string): TaskClient {
    checkName("A task's id", id);
    return new TaskClient(this.#tasks, id);
  }

  call(id: string, type: string | undefined, action: string, args: unknown[], options: Sending): Promise<unknown> {
    return new Promise((resolve) => new PendingCall(this, id, action, options, resolve).start(args, type));
  }

  nextNumber(): number {
    return ++this.#calls;
  }
}
