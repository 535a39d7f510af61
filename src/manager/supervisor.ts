// Looks after one launch. It starts the agent's first run, starts another after a failure while the restart budget
// allows, and writes to the registry how the agent ended when the run itself could not.

import { backoffDelay } from "../async/backoff.js";
import { BoundedSet } from "../async/bounded-set.js";
import { inCleanContext } from "../async/clean-context.js";
import { Deferred } from "../async/deferred.js";
import { userDelay, within } from "../async/timers.js";
import { randomName } from "../exchange/nats/subjects.js";
import { type AgentRecord, errorText } from "../exchange/registry/agent-record.js";
import type { Registry } from "../exchange/registry/registry.js";
import { isStoreWentBack } from "../exchange/storage/store-errors.js";
import type { LaunchedAgent } from "../handle/launched-agents.js";
import { releaseStackFrames } from "../runtime/errors.js";
import type { Run, RunEnding, RunPlan, StopRequest } from "../runtime/run.js";
import { countRestart } from "../telemetry/metrics.js";
import { inject } from "../telemetry/propagation.js";
import { report } from "../telemetry/reports.js";
import { currentSpanLink, type SpanLink, spans } from "../telemetry/spans.js";
import { hasCode } from "../wire/errors.js";
import { placeOf } from "../wire/health/code-place.js";
import type { LaunchPlan } from "./launch-plan.js";

const MAX_BACKOFF = 30_000;
const REMEMBERED_RUNS = 100;

export interface SupervisorServices {
  readonly registry: Pick<Registry, "read" | "end">;
  /** `storeWait` is how many milliseconds to wait for the registry. */
  readonly transport: { readonly storeWait: number };
}

/**
 * new → starting → running → ended. After a failure that may be retried: backoff → starting, and so on.
 * A request to stop leads from any of these to stopping, and from there only to ended.
 */
type SupervisorState =
  | { name: "new" | "starting" | "running" | "ended" }
  | { name: "backoff"; interrupt: AbortController }
  | { name: "stopping"; firstRequest: StopRequest };

// These hold no data, so all supervisors share them.
const NEW: SupervisorState = { name: "new" };
const STARTING: SupervisorState = { name: "starting" };
const RUNNING: SupervisorState = { name: "running" };
const ENDED: SupervisorState = { name: "ended" };

interface Launch {
  plan: LaunchPlan;
  startRun(plan: RunPlan): Run;
}

export class Supervisor implements LaunchedAgent {
  readonly id: string;
  readonly type: string;
  readonly #ended = new Deferred<RunEnding>();
  /** How the last run ended, once no other will follow. It never rejects. */
  readonly ended = this.#ended.promise;

  #state = NEW;
  /** Dropped at the end, as `#run` is. A handle keeps its supervisor, and must not keep the agent or its arguments. */
  #launch: Launch | undefined;
  /** The newest run, which may have ended. There is none if making it threw. */
  #run: Run | undefined;
  /** The names of its latest runs. A record that another run owns is someone else's, and is never changed. */
  readonly #runNames = new BoundedSet<string>(REMEMBERED_RUNS);
  /** The span of the launch, to which the spans of restarts link. */
  #launchSpan: SpanLink;
  #reported = false;

  constructor(
    private readonly services: SupervisorServices,
    plan: LaunchPlan,
    startRun: (plan: RunPlan) => Run,
  ) {
    this.#launch = { plan, startRun };
    this.id = plan.run.id;
    this.type = plan.type;
  }

  get state(): SupervisorState["name"] {
    return this.#state.name;
  }

  /** The name of the newest run. There is one from `start` on. */
  get runName(): string {
    return [...this.#runNames].at(-1) as string;
  }

  /** Whether a `wait` has told the user how the agent ended. If not, closing the manager throws the agent's faults. */
  get reported(): boolean {
    return this.#reported;
  }

  markReported(): void {
    this.#reported = true;
  }

  /** Starts the first run. If that does not start, this rejects with the cause, and there is no restart. */
  start(): Promise<void> {
    const { executor, run } = this.#plan;
    return spans.launch(this, typeof executor === "string" ? executor : "pool", async () => {
      this.#launchSpan = currentSpanLink();
      const failure = await this.#tryRun(run.unused);
      // What follows outlives the launch, so it must not keep the launcher's span or call.
      inCleanContext(() => this.#endAfter(failure ? this.#finish(failure) : this.#supervise()));
      if (!failure) return;
      await this.ended;
      throw failure.error;
    });
  }

  /** Stops the agent for good, and waits until it has ended. */
  async stop(terminate: boolean | undefined): Promise<void> {
    void this.requestStop({ reason: "shutdown", terminate });
    await this.ended;
  }

  /** Stops the agent for good, and waits only until its own code has finished. */
  async requestStop(request: StopRequest): Promise<void> {
    const before = this.#state;
    this.#enter({ name: "stopping", firstRequest: request });
    if (before.name === "backoff") before.interrupt.abort();
    await this.#run?.stop({ ...request, headers: inject() });
  }

  /** Only the steps before the end read it. */
  get #plan(): LaunchPlan {
    return (this.#launch as Launch).plan;
  }

  /** A stop can come during any wait, and the step that was waiting must not undo it. */
  #enter(next: SupervisorState): void {
    if (this.#state.name !== "stopping" && this.#state.name !== "ended") this.#state = next;
  }

  #endAfter(lastEnding: Promise<RunEnding>): void {
    lastEnding.then((ending) => {
      this.#state = ENDED;
      this.#launch = undefined;
      this.#run = undefined;
      for (const error of [ending.error, ...ending.faults]) releaseStackFrames(error);
      this.#ended.resolve(ending);
    }, this.#ended.reject);
  }

  /** Starts a run. Gives nothing if it started, and otherwise how it ended. */
  async #tryRun(unused: boolean): Promise<RunEnding | undefined> {
    const { run: plan, restart } = this.#plan;
    const run = randomName();
    this.#runNames.add(run);
    this.#run = undefined;
    this.#enter(STARTING);
    try {
      // A run that may be restarted must leave its mailbox open. Only the supervisor knows which failure is the last.
      this.#run = (this.#launch as Launch).startRun({
        ...plan,
        run,
        unused,
        terminateOnError: plan.terminateOnError && !restart,
      });
      await this.#run.started;
      this.#enter(RUNNING);
      return undefined;
    } catch (error) {
      return { id: this.id, reason: "error", faults: [], terminated: false, ...(await this.#run?.ended), error };
    }
  }

  /** Restarts the agent after each failure, until it stops in order or the budget is used up. */
  async #supervise(): Promise<RunEnding> {
    const { restart, type } = this.#plan;
    const restartTimes: number[] = [];
    let ending = await (this.#run as Run).ended;
    let rewoundAt = 0;
    for (let count = 1; ; count++) {
      if (isStoreWentBack(ending.error)) rewoundAt = Date.now();
      if (ending.reason === "lost") report.lost(this.id, ending.error);
      const failed = ending.reason === "error" || ending.reason === "lost";
      if (!restart || !failed || ending.terminated || this.#isStopping()) return this.#finish(ending);
      const windowStart = performance.now() - restart.within;
      while (restartTimes.length > 0 && (restartTimes[0] as number) < windowStart) restartTimes.shift();
      if (restartTimes.length >= restart.max) return this.#finish(ending, { gaveUp: true });

      const backoff = { first: restart.backoff, max: Math.max(MAX_BACKOFF, restart.backoff) };
      const delay = backoffDelay(backoff, restartTimes.length);
      report.restarting(this.id, count, delay, ending.error);
      const interrupt = new AbortController();
      this.#enter({ name: "backoff", interrupt });
      await Promise.all([this.#recordEnding(ending, false, false), userDelay(delay, interrupt.signal)]);
      if (!this.#isStopping() && (await this.#wasTerminated(rewoundAt, interrupt.signal))) {
        return { ...ending, terminated: true };
      }
      if (this.#isStopping()) return this.#finish(ending);

      restartTimes.push(performance.now());
      countRestart(type);
      ending = await this.#restart(count);
      if (hasCode(ending.error, "ID_TAKEN")) return { ...ending, reason: "replaced" };
    }
  }

  #isStopping(): boolean {
    return this.#state.name === "stopping";
  }

  /** Starts another run, and gives how it ended. */
  async #restart(count: number): Promise<RunEnding> {
    let failure: RunEnding | undefined;
    const start = async () => {
      failure = await this.#tryRun(false);
      // Thrown only so that the span records it.
      if (failure) throw failure.error;
    };
    await spans.restart(this, count, this.#launchSpan, start).catch(() => {});
    return failure ?? (this.#run as Run).ended;
  }

  /**
   * Whether another process has terminated the agent while it was down. A store that went back in time at `rewoundAt`
   * may have brought back the end of an earlier agent of this id, which does not count.
   */
  async #wasTerminated(rewoundAt: number, signal: AbortSignal): Promise<boolean> {
    const reading = this.services.registry.read(this.id).catch(() => undefined);
    const record = await within(this.services.transport.storeWait, reading, signal);
    return typeof record === "object" && record.status === "terminated" && record.since >= rewoundAt;
  }

  /**
   * Records the last run's ending where the run could not: it died, it failed before it owned the id, or it did not
   * know that no restart would follow.
   */
  async #finish(ending: RunEnding, { gaveUp = false } = {}): Promise<RunEnding> {
    const { restart, run } = this.#plan;
    if (gaveUp) report.gaveUp(this.id, ending.error);
    const unrecorded = ending.reason === "lost" || (ending.reason === "error" && (restart || run.terminateOnError));
    if (!unrecorded || ending.terminated || hasCode(ending.error, "ID_TAKEN")) return ending;
    const requested = this.#state.name === "stopping" ? this.#state.firstRequest.terminate : undefined;
    const terminate = requested ?? run.terminateOnError;
    return { ...ending, terminated: (await this.#recordEnding(ending, terminate, gaveUp)) && terminate };
  }

  /** Gives whether the registry took the ending in time. */
  async #recordEnding({ reason, error }: RunEnding, terminate: boolean, gaveUp: boolean): Promise<boolean> {
    const isOurs = ({ owner }: AgentRecord) => !owner || this.#runNames.has(owner.run);
    const ended = {
      reason,
      error: errorText(error),
      gaveUp: gaveUp || undefined,
      place: placeOf(error),
    };
    const recording = this.services.registry.end(this.id, terminate, ended, isOurs).catch((cause) => {
      report.notReleased(this.id, cause);
    });
    return (await within(this.services.transport.storeWait, recording)) === true;
  }
}
