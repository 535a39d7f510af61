import { Agent, type AgentClass } from "../agent/agent.js";
import { profileOf } from "../agent/definition.js";
import type { Manager } from "../agent/manager.js";
import { action } from "../agent/members.js";
import { currentCall } from "../agent/scope.js";
import type { AgentRun } from "../runtime/agent-run.js";
import type { StopRequest } from "../runtime/run.js";
import { adoptForAgent, type HostPolicy } from "../telemetry/setup/setup.js";
import { readTerms } from "../wire/envelope.js";
import { LyceumError, quote } from "../wire/errors.js";
import { AgentManager } from "./agent-manager.js";
import { carryOut, type LaunchEvent, type LaunchRequest } from "./executors/launch-request.js";
import { HOST_TYPE, type Offer, poolCapability } from "./executors/pool-run.js";
import { planLaunch } from "./launch-plan.js";
import type { Membership } from "./membership.js";

/** A process's place in a pool. */
export interface PoolHost {
  readonly id: string;
  /** Stops its agents, newest first, and leaves the pool. Their launchers may restart them elsewhere. */
  close(): Promise<void>;
}

/** Offers these classes, and no others, to whoever launches on the pool. */
export async function joinPool(
  manager: Manager,
  pool: string,
  classes: AgentClass[],
  policy: HostPolicy,
): Promise<PoolHost> {
  const hosting = new Hosting(AgentManager.membershipOf(manager), classes, policy);
  class Host extends Agent {
    static override type = HOST_TYPE;
    static override capabilities = [poolCapability(pool)];

    offer = action(() => hosting.offer());
    run = action((order: LaunchRequest) => hosting.run(order));
    stop = action((run: string, request: StopRequest) => hosting.stop(run, request));
  }
  // The streams carry the news of the agents' ends, so they get to finish.
  const handle = await manager.launch(Host, {
    cancelActionsOnShutdown: false,
    restart: { max: Number.POSITIVE_INFINITY },
  });
  return {
    id: handle.$id,
    async close() {
      await hosting.close();
      await handle.$shutdown().catch(() => {});
    },
  };
}

/** An order being carried out. A stop can come before there is a runtime to stop. */
interface Hosted {
  runtime?: AgentRun;
  request?: StopRequest;
}

class Hosting {
  readonly #classes: Map<string, AgentClass>;
  readonly #runs = new Map<string, Hosted>();
  #closing = false;

  constructor(
    private readonly membership: Membership,
    classes: AgentClass[],
    private readonly policy: HostPolicy,
  ) {
    this.#classes = new Map(classes.map((Class) => [profileOf(Class).type, Class]));
  }

  offer(): Offer {
    if (this.#closing) throw new LyceumError("AGENT_OFFLINE", "The host is stopping.");
    return { types: [...this.#classes.keys()], running: this.#runs.size };
  }

  async *run(given: LaunchRequest): AsyncGenerator<LaunchEvent> {
    const { membership } = this;
    const { Class, order } = this.#check(given);
    const { id, run } = order.plan;
    const hosted: Hosted = { request: this.#closing ? this.#leaving() : undefined };
    this.#runs.set(run, hosted);
    currentCall()?.signal.addEventListener("abort", () => this.stop(run, { reason: "closed" }));
    const disown = await adoptForAgent(order.setup, id, this.policy);
    try {
      const setting = {
        caller: membership.caller,
        childManager: (owner: string) => new AgentManager(membership, owner),
      };
      yield* carryOut(
        order,
        () => Class,
        setting,
        (runtime) => {
          hosted.runtime = runtime;
          if (hosted.request) void runtime.stop(hosted.request);
        },
      );
    } finally {
      await hosted.runtime?.ended;
      this.#runs.delete(run);
      await disown();
    }
  }

  stop(run: string, { reason, terminate, headers, error }: StopRequest): void {
    const hosted = this.#runs.get(run);
    if (!hosted) return;
    hosted.request = { reason, terminate, headers, error };
    void hosted.runtime?.stop(hosted.request);
  }

  async close(): Promise<void> {
    this.#closing = true;
    const runs = [...this.#runs.values()].reverse();
    for (const hosted of runs) {
      hosted.request ??= this.#leaving();
      await hosted.runtime?.stop(hosted.request);
    }
    await Promise.all(runs.map(({ runtime }) => runtime?.ended));
  }

  /** To its launcher an agent whose host leaves has been lost, and the launcher decides about its mailbox. */
  #leaving(): StopRequest {
    return { reason: "lost", terminate: false, error: new LyceumError("AGENT_LOST", "The agent's host was stopped.") };
  }

  /** An order comes from a peer, so nothing in it is taken on trust. */
  #check(order: LaunchRequest): { Class: AgentClass; order: LaunchRequest } {
    const Class = this.#classes.get(order.type);
    if (!Class) throw new LyceumError("INVALID_ARGUMENT", `This host has no class ${quote(String(order.type))}.`);
    const { run, unused, ...options } = order.plan;
    if (!/^[0-9a-f]{12}$/.test(run) || this.#runs.has(run))
      throw new LyceumError("PROTOCOL", "The order's run is not valid.");
    const known = Object.keys(planLaunch(Class).run);
    const checked = planLaunch(
      Class,
      Object.fromEntries(Object.entries(options).filter(([key]) => known.includes(key))),
    );
    const plan = { ...checked.run, run, unused: unused === true };
    return { Class, order: { ...order, plan, waiter: readTerms(order.waiter) } };
  }
}
