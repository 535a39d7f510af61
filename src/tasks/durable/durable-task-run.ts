// One run's turn at a durable task. The function starts from its beginning, and replay.ts gives it what is recorded.
//
// A stop does not fail the task, and the function never hears of it: what it waits for just stays unsettled. An error
// there would run its `catch` blocks, which may undo work that the next run goes on with.

import { AsyncResource } from "node:async_hooks";
import { type Scope, scopes } from "../../agent/scope.js";
import type { DurableTaskContext, StepOptions, TaskState } from "../../agent/task.js";
import { Deferred } from "../../async/deferred.js";
import type { JournalEntry } from "../../exchange/storage/task-journal.js";
import type { DurableMarks, StoredPage } from "../../exchange/storage/task-log.js";
import { report } from "../../telemetry/reports.js";
import { currentSpanLink, spans } from "../../telemetry/spans.js";
import { hasCode, LyceumError, quote } from "../../wire/errors.js";
import { checkNumber } from "../../wire/option-checks.js";
import { DONE, failed, type Outcome, thrown, unwrap } from "../../wire/outcome.js";
import type { TaskOwner } from "../history-writer.js";
import { oneQuestionAtATime, TaskRun, type TaskWork } from "../task-run.js";
import {
  decodeUpdate,
  handOver,
  isAsking,
  isFinal,
  notAsking,
  type TaskHistory,
  type UpdateDetail,
} from "../updates.js";
import { CrashGuard } from "./crash-guard.js";
import type { DurableServices, TaskRecord } from "./durable-services.js";
import { OUTSIDE_STEPS, PublishedUpdates } from "./published-updates.js";
import { Replay } from "./replay.js";
import { attemptStep, checkStep } from "./step-attempts.js";
import { answerKey, describeKey, StepKeys, wakeKey } from "./step-keys.js";

/** The scope of a step's code. */
type StepScope = Scope & { step?: { of: DurableTaskRun; key: string } };

export class DurableTaskRun extends TaskRun {
  /** "draining" lets the running steps finish and be recorded. "left" means that another run must go on. */
  #phase: "running" | "draining" | "left" = "running";
  /** It had work to do when its agent stopped. */
  #wasCutShort = false;
  readonly #replay: Replay;
  readonly #keys = new StepKeys();
  /** What each page of the history says besides `published`. */
  #marks: Omit<DurableMarks, "published"> = { questions: 0 };
  #published = new PublishedUpdates();
  readonly #steps = new Set<Promise<void>>();
  /** When each sleep ends, in epoch milliseconds. */
  readonly #sleeps = new Map<string, number>();
  #question: "none" | "open" | "answering" = "none";
  /** Set from `job.ask` until the function has its answer, which a replay repeats exactly. */
  #awaitedAnswer: string | undefined;
  /** Aborts when the timers are no longer needed. */
  readonly #timers = new AbortController();
  readonly #left = new Deferred<never>();
  #scope: Scope | undefined;
  /** Only a resumed task has one. */
  #crashGuard: CrashGuard | undefined;

  constructor(
    history: TaskHistory,
    owner: TaskOwner,
    private readonly services: DurableServices,
    private readonly record: TaskRecord,
  ) {
    super(history, owner, services.limits.maxValueBytes);
    this.#replay = new Replay(record.entries, {
      store: (entry) => this.#store(entry),
      misfit: (recorded, asked) => this.#misfit(recorded, `waits for ${describeKey(asked)}`),
    });
  }

  override get isWorking(): boolean {
    const waits = this.#question === "open" || this.#sleeps.size > 0;
    return this.#wasCutShort || !waits || this.#steps.size > 0 || this.#replay.isBusy;
  }

  /** Whether the function is about to be given an outcome. */
  get isReplaying(): boolean {
    return this.#replay.isDelivering;
  }

  /** Whether the task's end is stored, once `run` has resolved. */
  get hasFinished(): boolean {
    return this.#phase !== "left" && isFinal(this.state);
  }

  /** When the task next needs its agent, in epoch milliseconds: to go on, or to keep its history from expiring. */
  get wakeAt(): number {
    if (this.isWorking) return this.services.clock.now();
    return Math.min(this.writer.updatedAt + this.services.limits.taskRetention / 3, ...this.#sleeps.values());
  }

  override submit(): Promise<boolean> {
    return this.writer.begin({ ...this.#marks, published: this.#published.counts });
  }

  /** Goes on from the history that earlier runs and clients have written. */
  resume(last: StoredPage): void {
    const update = decodeUpdate(last.updates.at(-1) as Uint8Array, 0, this.services.bind);
    this.writer.continueAfter(last, update.time.getTime());
    this.#marks = last.durable ?? this.#marks;
    this.#published = new PublishedUpdates(last.durable?.published);
    this.#crashGuard = new CrashGuard(this.record.crashes, this.record.setCrashes, this.services.limits.durableTries);
    const key = answerKey(this.#marks.questions);
    const answer = this.record.entries.find((entry) => entry?.key === key);
    // A client writes its reply only to the history, and a run may have died between the record and the history.
    if ("reply" in update && !answer) void this.#replay.record(key, this.#result(update.reply, "reply"));
    else if (isAsking(last.state) && answer)
      this.update("working", { reply: unwrap(answer.outcome, this.services.bind) });
    else if (isAsking(last.state)) this.#question = "open";
  }

  /** Runs the function until the task finishes or this run leaves it. It never rejects. */
  async start(work: TaskWork): Promise<void> {
    this.#scope = scopes.getStore();
    await this.run(this.services.agent, work, () => this.#commit(), this.#marks.span);
    this.#timers.abort();
    this.#replay.freeze();
    await this.#replay.written();
    if (!this.hasFinished) await this.#crashGuard?.survived();
  }

  override async reply(reply: unknown, key?: unknown): Promise<boolean | number> {
    // A repeat may come while the first is being stored.
    if (this.#question === "answering") await this.#replay.written();
    if (typeof key === "string" && this.#marks.reply?.key === key) return this.#marks.reply.index;
    if (!this.writer.takesUpdates) return false;
    if (this.#question !== "open") throw notAsking(this.history.id);
    const outcome = this.#result(reply, "reply");
    this.#question = "answering";
    if (!(await this.#replay.record(answerKey(this.#marks.questions), outcome))) return false;
    const index = this.writer.nextIndex;
    this.#question = "none";
    this.asked = undefined;
    this.#marks = { ...this.#marks, reply: typeof key === "string" ? { key, index } : undefined };
    this.update("working", { reply });
    return typeof key === "string" ? index : true;
  }

  /** False unless the cancel is stored. Otherwise the task would go on from its record, so the client must ask again. */
  override async cancel(): Promise<boolean> {
    super.cancel();
    await this.written();
    return this.hasFinished;
  }

  /** The agent is stopping. No step starts any more, and the task is left once the running ones are recorded. */
  drain(): void {
    if (this.#phase !== "running" || !this.writer.takesUpdates) return;
    this.#wasCutShort = this.isWorking;
    this.#phase = "draining";
    this.#replay.freeze();
    this.#timers.abort();
    void Promise.all(this.#steps).then(() => this.leave());
  }

  /** Leaves the task to another run at once, unless it has finished. */
  leave(): void {
    if (!isFinal(this.state)) this.historyLost();
  }

  override interrupt(): void {
    this.drain();
  }

  /** Fails the task without running its function. */
  fail(error: LyceumError): void {
    this.#replay.freeze();
    this.end("failed", error);
    this.#left.reject(error);
  }

  protected override historyLost(cause?: unknown): void {
    if (cause !== undefined) report.taskNotStored(this.owner.agent, this.history.id, cause);
    const reason = handOver(this.history.id);
    this.#wasCutShort = this.isWorking;
    this.#phase = "left";
    this.writer.close();
    this.#replay.freeze();
    this.#timers.abort();
    this.abort.abort(reason);
    this.#left.reject(reason);
  }

  protected override async perform(work: TaskWork): Promise<unknown> {
    // A client's reply must be in the record before the history has a later page.
    await this.#replay.written();
    this.abort.signal.throwIfAborted();
    const span = currentSpanLink();
    const link = span && { traceId: span.traceId, spanId: span.spanId, traceFlags: span.traceFlags };
    this.#marks = { ...this.#marks, span: link };
    if (this.state === "submitted") this.update("working", {});
    const { agent } = this.services;
    const repeats = (effect: string) => report.effectOutsideStep(agent, this.history.id, effect);
    const working = scopes.run({ ...this.#scope, agent: agent.id, repeats }, async () => work(this.context()));
    // While the agent stops, an error is most likely the stop's doing.
    const ownEnd = working.catch((error) => (this.#phase === "running" ? Promise.reject(error) : this.#left.promise));
    const result = await Promise.race([ownEnd, this.#left.promise]);
    const unasked = this.#replay.firstUnasked;
    if (unasked !== undefined) this.#misfit(unasked, "has returned");
    // A branch that has lost a race must record no later step, which a replay would return without asking for.
    this.#replay.freeze();
    return result;
  }

  protected override context(): DurableTaskContext {
    const settled = <T>(begin: () => Promise<T>) => {
      // A `Deferred` counts as handled, so a cancel is no unhandled rejection for a function that awaits it only later.
      const result = new Deferred<T>();
      try {
        result.resolve(begin());
      } catch (error) {
        result.reject(error);
      }
      return result.promise;
    };
    return {
      ...super.context(),
      step: <T>(name: string, work: () => T, options: StepOptions = {}) =>
        settled(() => this.#step(name, work, options)) as Promise<Awaited<T>>,
      sleep: (ms) => settled(() => this.#sleep(ms)),
    };
  }

  protected override publish(detail: UpdateDetail): void {
    this.#published.add(this.#currentStep() ?? OUTSIDE_STEPS, () => this.update(this.state, detail));
  }

  protected override ask(state: TaskState, question: unknown): Promise<unknown> {
    this.#refuseInsideStep("job.ask()");
    if (this.#awaitedAnswer !== undefined) throw oneQuestionAtATime();
    // A copy is asked, since that may happen a moment later, and must not fail then.
    const copy = unwrap(this.#result(question, "job.question"), this.services.bind);
    const key = this.#keys.next("ask");
    const number = this.#keys.count("ask");
    this.#awaitedAnswer = key;
    const answer = new Deferred<unknown>();
    const outcome = this.#outcomeOf(key, () => {
      const isAsked = this.#question !== "none" && number === this.#marks.questions;
      this.asked = { question: copy };
      if (isAsked) return this.#keepKnown();
      this.#question = "open";
      this.#marks = { ...this.#marks, questions: number };
      this.update(state, this.asked);
    });
    answer.resolve(outcome.finally(() => (this.#awaitedAnswer = undefined)));
    return answer.promise;
  }

  protected override addToHistory(state: TaskState, detail: UpdateDetail): void {
    this.writer.add(state, detail, { ...this.#marks, published: this.#published.counts });
  }

  protected override end(state: TaskState, error: unknown, encode = failed): void {
    if (!this.writer.takesUpdates) return;
    super.end(state, error, encode);
    this.#timers.abort();
    // After a cancel or a rejection the function may clean up. One that has failed has ended, or must not go on.
    this.#replay.freeze(state === "failed" ? undefined : error);
  }

  #step(name: string, work: () => unknown, options: StepOptions): Promise<unknown> {
    checkStep(name, work, options);
    // A step inside a step is part of the outer one, which a replay skips as a whole.
    if (this.#currentStep() !== undefined) return this.#attempt(name, work, options);
    const key = this.#keys.next("step", name);
    const scope = { ...this.#scope, step: { of: this, key } } as StepScope;
    const start = () => {
      const running = scopes.run(scope, () => this.#runStep(key, name, work, options));
      this.#steps.add(running);
      void running.then(() => this.#steps.delete(running));
    };
    return this.#outcomeOf(key, AsyncResource.bind(start));
  }

  async #runStep(key: string, name: string, work: () => unknown, options: StepOptions): Promise<void> {
    const lapse = this.services.lapse?.();
    if (lapse) await lapse;
    if (this.#crashGuard) await this.#checkCrashes(this.#crashGuard, key);
    if (!this.writer.takesUpdates) return;
    let outcome: Outcome;
    try {
      const attempt = () => {
        this.#published.restart(key);
        return work();
      };
      const value = await this.#attempt(name, attempt, options);
      outcome = await this.#commit()
        .then(() => this.#result(value, `The result of step ${quote(name)}`))
        .catch(failed);
    } catch (error) {
      if (this.#phase !== "running") return;
      await this.#commit().catch(() => {});
      outcome = thrown(error);
    }
    // A replay skips a recorded step, so its state and its updates are stored first.
    await this.writer.written();
    if (!this.writer.takesUpdates || !(await this.#replay.record(key, outcome))) return;
    this.#published.forget(key);
  }

  #attempt(name: string, work: () => unknown, options: StepOptions): Promise<unknown> {
    const { agent, clock } = this.services;
    const { signal } = this.#timers;
    const wait = async (ms: number, error: unknown) => {
      if (!signal.aborted) report.stepRetrying(agent.id, this.history.id, name, ms, error);
      await clock.delay(ms, signal);
      return !signal.aborted;
    };
    return attemptStep((attempt) => spans.step(agent, this.history.id, name, attempt, work), options, wait);
  }

  async #sleep(ms: number): Promise<void> {
    const { clock } = this.services;
    const { signal } = this.#timers;
    checkNumber("The time of job.sleep()", ms ?? null, 0, Number.MAX_SAFE_INTEGER);
    this.#refuseInsideStep("job.sleep()");
    const key = this.#keys.next("sleep");
    const until = clock.now() + ms;
    const end = (await this.#outcomeOf(key, () => this.#replay.record(key, this.#result(until, "time")))) as number;
    await this.#outcomeOf(wakeKey(key), async () => {
      this.#sleeps.set(key, end);
      this.#keepKnown();
      await clock.delay(end - clock.now(), signal);
      if (signal.aborted) return;
      this.#sleeps.delete(key);
      void this.#replay.record(wakeKey(key), DONE);
    });
  }

  /** What is recorded comes as a copy, in the first run too, so that every run sees the same. */
  async #outcomeOf(key: string, start: () => unknown): Promise<unknown> {
    if (isFinal(this.state)) throw this.endedError();
    return unwrap(await this.#replay.outcomeOf(key, start), this.services.bind);
  }

  async #store(entry: JournalEntry): Promise<boolean> {
    try {
      if (await this.record.add(entry)) return true;
      this.leave();
    } catch (error) {
      if (!isFinal(this.state)) this.historyLost(error);
    }
    return false;
  }

  /** A state that can't be encoded is the task's fault. One that can't be stored just now is not. */
  async #commit(): Promise<void> {
    if (this.#phase === "left") return;
    await this.services.commit().catch((error) => {
      if (hasCode(error, "UNSERIALIZABLE", "TOO_LARGE")) throw error;
      this.leave();
    });
  }

  async #checkCrashes(guard: CrashGuard, key: string): Promise<void> {
    const mayTry = await guard.mayTry(this.#replay.length).catch(() => this.leave());
    if (mayTry !== false) return;
    const message = `Agent ${quote(this.owner.agent)} died each time it ran ${describeKey(key)} of task ${quote(this.history.id)}. Mend the cause, and start a new task.`;
    this.fail(new LyceumError("AGENT_LOST", message));
  }

  #misfit(recorded: string, instead: string): void {
    const message = `Task ${quote(this.history.id)} no longer fits its record. The record goes on with ${describeKey(recorded)}, but the code ${instead}. Keep the steps of a running task as they were, and await nothing outside them.`;
    this.fail(new LyceumError("INVALID_ARGUMENT", message));
  }

  /** An agent that was woken only for this may stop again soon. */
  #keepKnown(): void {
    if (this.#question === "none" || this.asked) this.restate(this.services.limits.taskRetention / 6);
  }

  #result(value: unknown, what: string): Outcome {
    return { kind: "result", body: this.services.encode(value, what) };
  }

  #currentStep(): string | undefined {
    const { step } = (scopes.getStore() ?? {}) as StepScope;
    return step?.of === this ? step.key : undefined;
  }

  #refuseInsideStep(what: string): void {
    if (this.#currentStep() === undefined) return;
    throw new LyceumError("INVALID_ARGUMENT", `${what} can't be used inside a step. Put it between two steps.`);
  }
}
