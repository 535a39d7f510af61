// The calling side of one connection. It makes handles and task clients, and starts their calls.

import { WAKE } from "../agent/definition.js";
import type { Handle } from "../agent/handle.js";
import type { Exchange } from "../exchange/exchange.js";
import type { Query } from "../exchange/registry/agent-record.js";
import { GroupTable } from "../exchange/registry/groups/group-table.js";
import { TaskLog } from "../exchange/storage/task-log.js";
import { agentState } from "../tasks/durable/offline-controls.js";
import { TaskClient, type TaskClientServices } from "../tasks/task-client.js";
import { WebhookDispatcher } from "../tasks/webhook-dispatcher.js";
import { checkName } from "../wire/option-checks.js";
import type { Binder } from "../wire/tags.js";
import { AgentSchedules } from "./agent-schedules.js";
import { AgentTarget, type AgentTargetServices } from "./agent-target.js";
import { ChainFinder } from "./chain-finder.js";
import { GroupTarget, type GroupTargetServices } from "./group-target.js";
import { asControl, type CallAgent, createHandle } from "./handle-proxy.js";
import { LaunchedAgents } from "./launched-agents.js";
import { PendingCall, type PendingCallServices } from "./pending-call.js";

export class Caller {
  readonly launched = new LaunchedAgents();
  /** Turns the address of a handle or a task that arrived in a value into an object on this connection. */
  readonly bind: Binder = ([kind, address]) => {
    if (kind === "Group") return this.find(address as Query);
    return kind === "Task" ? this.task(address as string, true) : this.handle(address as string);
  };
  readonly call: CallAgent = (id, type, action, args, options) =>
    new Promise((resolve) => {
      new PendingCall(this.#forCalls, ++this.#lastCallNumber, id, action, options, resolve).start(args, type);
    });
  readonly webhookDispatcher: WebhookDispatcher;
  /** What `currentCall().source` gives for calls that are made outside any agent. */
  readonly source: string;
  // What each kind of part is given. All parts of a kind share one object, so that it costs nothing per handle or call.
  readonly #forCalls: PendingCallServices;
  readonly #forTargets: AgentTargetServices & GroupTargetServices;
  readonly #forTasks: TaskClientServices;
  /** Never used twice on a connection, since answers find their calls by it. */
  #lastCallNumber = 0;

  constructor(
    readonly exchange: Exchange,
    allowedWebhooks: string[],
  ) {
    const { bind, call, launched } = this;
    const { registry, stores, transport } = exchange;
    const { maxValueBytes, reconnectGrace } = transport.limits;
    this.source = `client:${exchange.name}`;
    this.webhookDispatcher = new WebhookDispatcher(exchange, allowedWebhooks, {
      task: (id) => this.task(id, true),
      hasAgents: () => !launched.isEmpty || exchange.presence.hasRuns,
    });
    this.#forCalls = { exchange, bind, maxValueBytes, source: this.source, chains: new ChainFinder(call) };
    const groups = new GroupTable({ transport, stores, registry, heardRun: (id) => exchange.routerTo(id).heardRun });
    const forSchedules = { exchange, bind, maxValueBytes, source: this.source };
    const schedulesOf = (id: string) => new AgentSchedules(forSchedules, id);
    const handle = (id: string) => this.handle(id);
    this.#forTargets = { registry, groups, launched, bind, call, maxValueBytes, handle, schedulesOf };
    this.#forTasks = {
      webhookDispatcher: this.webhookDispatcher,
      bind,
      grace: reconnectGrace,
      signal: transport.signal,
      history: (id) => new TaskLog(exchange, id),
      runState: (agent, run) => registry.runState(agent, run),
      agentState: (agent) => agentState(registry, agent),
      wake: (agent) => call(agent, undefined, WAKE, [], { oneWay: true, quiet: true }),
      control: (agent, name, args) => call(agent, undefined, name, args, asControl()),
    };
  }

  handle(id: string, type?: string): Handle {
    checkName("An agent's id", id);
    return createHandle(new AgentTarget(this.#forTargets, id, type));
  }

  find(query: Query): Handle {
    return createHandle(new GroupTarget(this.#forTargets, query));
  }

  task(id: string, exists = false): TaskClient {
    checkName("A task's id", id);
    return new TaskClient(this.#forTasks, id, exists);
  }
}
