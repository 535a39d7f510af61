// The host's side of a pool: an agent whose actions run other agents for remote launchers (executors/pool-run.ts). The
// names of its actions, `offer`, `run` and `stop`, are part of the wire format.
import { Agent, type AgentClass } from "../agent/agent.js";
import { profileOf } from "../agent/definition.js";
import type { Manager } from "../agent/manager.js";
import { action } from "../agent/members.js";
import { currentCall } from "../agent/scope.js";
import { announceStop } from "../exchange/inbound/stop-inspection.js";
import type { AgentRun } from "../runtime/agent-run.js";
import type { StopRequest } from "../runtime/run.js";
import { report } from "../telemetry/reports.js";
import { adoptForAgent, type HostPolicy } from "../telemetry/setup/setup.js";
import { readTerms } from "../wire/envelope.js";
import { LyceumError, quote } from "../wire/errors.js";
import { AgentManager } from "./agent-manager.js";
import { type LaunchEvent, type LaunchRequest, runLaunchRequest } from "./executors/launch-request.js";
import { HOST_TYPE, type Offer, poolCapability } from "./executors/pool-run.js";
import { planLaunch } from "./launch-plan.js";
import type { Membership } from "./membership.js";
import { StopOrder } from "./stop-order.js";

/** This process as a member of a pool. */
export interface PoolHost {
  readonly id: string;
  /** Stops its agents, in the order that a manager would, and leaves the pool. Their launchers may restart them elsewhere. */
  close(): Promise<void>;
}

/** Offers these classes, and no others, to whoever launches on the pool. */
export async function joinPool(
  manager: Manager,
  pool: string,
  classes: AgentClass[],
  policy: HostPolicy,
): Promise<PoolHost> {
  const runs = new HostedRuns(AgentManager.membershipOf(manager), classes, policy);
  class Host extends Agent {
    static override type = HOST_TYPE;
    static override capabilities = [poolCapability(pool)];

    offer = action(() => runs.offer());
    run = action((launch: LaunchRequest) => runs.run(launch));
    stop = action((run: string, request: StopRequest) => runs.stop(run, request));
  }
  // Each `run` stream tells a launcher how its agent ended, so a stop of the host must let those streams finish.
  const handle = await manager.launch(Host, {
    cancelActionsOnShutdown: false,
    restart: { max: Number.POSITIVE_INFINITY },
  });
  return {
    id: handle.$id,
    async close() {
      await runs.close();
      await handle.$shutdown().catch(() => {});
    },
  };
}

/** One accepted launch. A request to stop can come before the run exists, and is kept until then. */
interface HostedRun {
  agentRun?: AgentRun;
  stopRequest?: StopRequest;
}

class HostedRuns {
  readonly #classes: Map<string, AgentClass>;
  /** By the name of the run. */
  readonly #runs = new Map<string, HostedRun>();
  readonly #stopOrder = new StopOrder<HostedRun>();
  #state: "open" | "closing" = "open";

  constructor(
    private readonly membership: Membership,
    classes: AgentClass[],
    private readonly policy: HostPolicy,
  ) {
    this.#classes = new Map(classes.map((Class) => [profileOf(Class).type, Class]));
    for (const Class of classes) {
      const { type } = profileOf(Class);
      if (this.#classes.get(type) !== Class) report.sharedType(type);
    }
  }

  offer(): Offer {
    if (this.#state === "closing") throw new LyceumError("AGENT_OFFLINE", "The host is stopping.");
    return { types: [...this.#classes.keys()], running: this.#runs.size, options: ["capabilities"] };
  }

  async *run(given: LaunchRequest): AsyncGenerator<LaunchEvent> {
    const { membership } = this;
    const { Class, launch } = this.#check(given);
    const { id, run } = launch.plan;
    const hosted: HostedRun = { stopRequest: this.#state === "closing" ? this.#hostStopRequest() : undefined };
    this.#runs.set(run, hosted);
    this.#stopOrder.began(hosted);
    currentCall()?.signal.addEventListener("abort", () => this.stop(run, { reason: "closed" }));
    const releaseSetup = await adoptForAgent(launch.setup, id, this.policy);
    try {
      const environment = {
        caller: membership.caller,
        childManager: (owner: string) => new AgentManager(membership, owner),
      };
      yield* runLaunchRequest(
        launch,
        () => Class,
        environment,
        (agentRun) => {
          hosted.agentRun = agentRun;
          agentRun.started.then(() => this.#stopOrder.started(hosted)).catch(() => {});
          if (hosted.stopRequest) void agentRun.stop(hosted.stopRequest);
        },
      );
    } finally {
      await hosted.agentRun?.ended;
      this.#runs.delete(run);
      this.#stopOrder.delete(hosted);
      await releaseSetup();
    }
  }

  stop(run: string, { reason, terminate, headers, error }: StopRequest): void {
    const hosted = this.#runs.get(run);
    if (!hosted) return;
    hosted.stopRequest = { reason, terminate, headers, error };
    void hosted.agentRun?.stop(hosted.stopRequest);
  }

  async close(): Promise<void> {
    this.#state = "closing";
    const runs = this.#stopOrder.launches;
    for (const [name, { agentRun }] of this.#runs) {
      void agentRun?.ended.then(announceStop(this.membership.caller.exchange, agentRun.id, name));
    }
    await this.#stopOrder.stopAll((hosted) => {
      hosted.stopRequest ??= this.#hostStopRequest();
      return hosted.agentRun?.stop(hosted.stopRequest);
    });
    await Promise.all(runs.map(({ agentRun }) => agentRun?.ended));
  }

  /**
   * Stops an agent because the host is stopping. Its launcher sees it as lost, and decides what becomes of its mailbox.
   */
  #hostStopRequest(): StopRequest {
    return { reason: "lost", terminate: false, error: new LyceumError("AGENT_LOST", "The agent's host was stopped.") };
  }

  /** A launch request comes from another process, so its plan is checked as the options of a local launch are. */
  #check(launch: LaunchRequest): { Class: AgentClass; launch: LaunchRequest } {
    const Class = this.#classes.get(launch.type);
    if (!Class) throw new LyceumError("INVALID_ARGUMENT", `This host has no class ${quote(String(launch.type))}.`);
    const { run, unused, ...options } = launch.plan;
    if (!/^[0-9a-f]{12}$/.test(run) || this.#runs.has(run))
      throw new LyceumError("PROTOCOL", "The launch request's run name is not valid.");
    const known = Object.keys(planLaunch(Class).run);
    const checked = planLaunch(
      Class,
      Object.fromEntries(Object.entries(options).filter(([key]) => known.includes(key))),
    );
    const plan = { ...checked.run, run, unused: unused === true };
    return { Class, launch: { ...launch, plan, waiter: readTerms(launch.waiter) } };
  }
}
