import { scopes } from "../agent/scope.js";
import { Deferred } from "../async/deferred.js";
import { pause, within } from "../async/timers.js";
import type { Exchange } from "../exchange/exchange.js";
import { randomName } from "../exchange/nats/subjects.js";
import type { AgentRecord } from "../exchange/registry/agent-record.js";
import type { Launched } from "../handle/caller.js";
import type { Run, RunEnding, RunPlan, StopRequest } from "../runtime/run.js";
import { countRestart } from "../telemetry/metrics.js";
import { inject } from "../telemetry/propagation.js";
import { report } from "../telemetry/reports.js";
import { currentSpanLink, type SpanLink, spans, untraced } from "../telemetry/spans.js";
import { hasCode, messageOf } from "../wire/errors.js";
import type { LaunchPlan } from "./launch-plan.js";

const MAX_BACKOFF = 30_000;

/** Looks after one launch: starts its runs, restarts them within the budget, and records an end that no run could. */
export class Supervisor implements Launched {
  readonly id: string;
  readonly type: string;
  readonly started: Promise<void>;
  /** It never rejects. */
  readonly ended: Promise<RunEnding>;
  /** Whether a `wait` has been told how it ended. */
  reported = false;

  #origin: SpanLink;
  #run: Run | undefined;
  readonly #runs = new Set<string>();
  #request: StopRequest | undefined;
  #backoff: AbortController | undefined;

  constructor(
    private readonly exchange: Exchange,
    private readonly plan: LaunchPlan,
    private readonly begin: (plan: RunPlan) => Run,
  ) {
    const { executor, type, run } = plan;
    this.id = run.id;
    this.type = type;
    const ended = new Deferred<RunEnding>();
    this.ended = ended.promise;
    this.started = spans.launch(this, typeof executor === "string" ? executor : "pool", async () => {
      this.#origin = currentSpanLink();
      const first = await this.#start(run.unused);
      untraced(() =>
        scopes.run(undefined, () => ended.resolve(first ? this.#finish(first, false) : this.#supervise())),
      );
      if (!first) return;
      await ended.promise;
      throw first.error;
    });
  }

  /** Stops the agent for good, and waits for that. */
  async stop(terminate: boolean | undefined): Promise<void> {
    void this.ask({ reason: "shutdown", terminate });
    await this.ended;
  }

  /** Stops the agent for good, and waits only until its own code has finished. */
  async ask(request: StopRequest): Promise<void> {
    this.#request ??= request;
    this.#backoff?.abort();
    await this.#run?.stop({ ...request, headers: inject() });
  }

  /** Starts a run. Gives how it ended if it did not start. */
  async #start(unused: boolean): Promise<RunEnding | undefined> {
    const { run: plan, restart } = this.plan;
    const run = randomName();
    this.#runs.add(run);
    if (this.#runs.size > 100) this.#runs.delete(this.#runs.values().next().value as string);
    this.#run = undefined;
    const failure = { id: this.id, reason: "error" as const, faults: [], terminated: false };
    try {
      // With restarts to come, only this side knows whether a failure is the last.
      this.#run = this.begin({ ...plan, run, unused, terminateOnError: plan.terminateOnError && !restart });
      await this.#run.started;
      return undefined;
    } catch (error) {
      return { ...failure, ...(await this.#run?.ended), error };
    }
  }

  async #supervise(): Promise<RunEnding> {
    const { restart, type } = this.plan;
    const restarts: number[] = [];
    let ending = await (this.#run as Run).ended;
    for (let count = 1; ; count++) {
      if (ending.reason === "lost") report.lost(this.id, ending.error);
      const failed = ending.reason === "error" || ending.reason === "lost";
      if (!restart || !failed || ending.terminated || this.#request) return this.#finish(ending, false);
      while (restarts.length > 0 && performance.now() - (restarts[0] as number) > restart.within) restarts.shift();
      if (restarts.length >= restart.max) return this.#finish(ending, true);

      const delay = Math.min(
        restart.backoff * 2 ** Math.min(restarts.length, 30),
        Math.max(MAX_BACKOFF, restart.backoff),
      );
      report.restarting(this.id, count, delay, ending.error);
      this.#backoff = new AbortController();
      await Promise.all([this.#record(ending, false, false), pause(delay, this.#backoff.signal)]);
      if (this.#request) return this.#finish(ending, false);
      if (await this.#wasTerminated()) return { ...ending, terminated: true };
      restarts.push(performance.now());
      countRestart(type);
      ending = await this.#restart(count);
      if (hasCode(ending.error, "ID_TAKEN")) return { ...ending, reason: "replaced" };
    }
  }

  async #restart(count: number): Promise<RunEnding> {
    let failure: RunEnding | undefined;
    const start = async () => {
      if (!this.#request) failure = await this.#start(false);
      if (failure) throw failure.error;
    };
    await spans.restart(this, count, this.#origin, start).catch(() => {});
    return failure ?? (this.#run as Run).ended;
  }

  async #wasTerminated(): Promise<boolean> {
    const reading = this.exchange.registry.read(this.id).catch(() => undefined);
    const record = await within(this.exchange.transport.storeWait, reading, this.#backoff?.signal);
    return typeof record === "object" && record.status === "terminated";
  }

  /** Records what the run itself could not: its death, a failure before it had the id, or that one was the last. */
  async #finish(ending: RunEnding, gaveUp: boolean): Promise<RunEnding> {
    const { restart, run } = this.plan;
    if (gaveUp) report.gaveUp(this.id, ending.error);
    const unrecorded = ending.reason === "lost" || (ending.reason === "error" && (restart || run.terminateOnError));
    if (!unrecorded || ending.terminated || hasCode(ending.error, "ID_TAKEN")) return ending;
    const terminate = this.#request?.terminate ?? run.terminateOnError;
    return { ...ending, terminated: (await this.#record(ending, terminate, gaveUp)) && terminate };
  }

  async #record({ reason, error }: RunEnding, terminate: boolean, gaveUp: boolean): Promise<boolean> {
    const ours = ({ owner }: AgentRecord) => !owner || this.#runs.has(owner.run);
    const ended = { reason, error: messageOf(error).slice(0, 2000), gaveUp: gaveUp || undefined };
    const recording = this.exchange.registry.end(this.id, terminate, ended, ours).catch((trouble) => {
      report.notReleased(this.id, trouble);
    });
    return (await within(this.exchange.transport.storeWait, recording)) === true;
  }
}
