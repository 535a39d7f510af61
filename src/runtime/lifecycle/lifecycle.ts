import { hostname } from "node:os";
import { Deferred } from "../../async/deferred.js";
import { LATE, within } from "../../async/timers.js";
import { AgentListener } from "../../exchange/inbound/agent-listener.js";
import { answerWhileStopping } from "../../exchange/inbound/stop-inspection.js";
import type { Ended } from "../../exchange/registry/agent-record.js";
import { continuing, inject } from "../../telemetry/propagation.js";
import { report } from "../../telemetry/reports.js";
import { spans } from "../../telemetry/spans.js";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import type { AgentRun } from "../agent-run.js";
import { combined } from "../errors.js";
import type { RunEnding, StopRequest, Waiter } from "../run.js";
import { runChore } from "./background-work.js";
import { inspect } from "./inspection.js";
import { runBackground } from "./loops.js";

const MAX_FAULTS = 10;

/** Starts and stops one run in their order, from claiming its id to giving it up. */
export class Lifecycle {
  state: "starting" | "running" | "stopping" | "stopped" = "starting";
  /** The first request to stop. */
  request: StopRequest | undefined;

  readonly #abort = new AbortController();
  readonly #stopAsked = new Deferred<StopRequest>();
  readonly #quiet = new Deferred();
  readonly #faults: unknown[] = [];
  #loops: Promise<unknown> | undefined;

  constructor(private readonly runtime: AgentRun) {}

  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  /** How the run is ending, for the registry and for callers. */
  get ending(): Ended | undefined {
    const { reason, error = this.#faults[0] } = this.request ?? {};
    return reason && { reason, error: error === undefined ? undefined : messageOf(error).slice(0, 2000) };
  }

  /** Only the first request counts, except that a later one can still close the mailbox. */
  stop(request: StopRequest): Promise<void> {
    if (this.request && request.terminate) this.request.terminate = true;
    if (!this.request) {
      this.request = { ...request };
      this.runtime.dispatcher.close();
      this.runtime.port?.stopTaking();
      this.#stopAsked.resolve(this.request);
    }
    return this.#quiet.promise;
  }

  /** Keeps an error of the agent's own code for whoever waits or closes. */
  fault(error: unknown): void {
    if (this.#faults.length < MAX_FAULTS) this.#faults.push(error);
  }

  /** The whole run. It settles `started`, and never rejects. */
  async live(started: Deferred, waiter: Waiter): Promise<RunEnding> {
    const { runtime } = this;
    const { id, plan } = runtime;
    const { presence } = runtime.caller.exchange;
    let failure: { error: unknown } | undefined;
    presence.addRun(plan.run);
    const starting = this.#start(waiter).then(
      () => started.resolve(),
      (error) => {
        failure = { error };
        void this.stop({ reason: "error", error, headers: inject() });
      },
    );
    const request = await this.#stopAsked.promise;
    const fallSilent = answerWhileStopping(runtime.caller.exchange, id, plan.run, (most) => inspect(runtime, most));
    const stop = () => this.#stop(request, starting, () => failure === undefined);
    const terminated = await continuing(request.headers, () =>
      spans.stop(runtime, request.reason, runtime.origin, stop),
    );
    fallSilent();
    presence.removeRun(plan.run);
    started.reject(failure ? failure.error : this.signal.reason);
    const faults = this.#faults;
    const error = combined(request.error === undefined ? faults : [request.error, ...faults], `Agent ${quote(id)}`);
    return { id, reason: request.reason, ...(error !== undefined && { error }), faults, terminated };
  }

  async #start(waiter: Waiter): Promise<void> {
    const { runtime } = this;
    const { definition, plan, id } = runtime;
    const { exchange } = runtime.caller;
    await exchange.host();
    const owner = { peer: exchange.peer, run: plan.run, host: hostname(), pid: process.pid };
    const claim = { ephemeral: plan.terminateOnError, unused: plan.unused };
    const record = await exchange.registry.claim(id, definition.profile, owner, claim);
    if (runtime.isStopped) return void (await this.#release(plan.terminateOnError));
    runtime.port = new AgentListener(exchange, record, plan.run, runtime);
    if (this.request) runtime.port.stopTaking();
    await runtime.port.open();
    await spans.start(runtime, async () => {
      if (definition.cells.length > 0) await runtime.ledger.load();
      await runChore(runtime, "hook", "onStart", () => definition.start(), waiter);
      await runtime.saveState();
      report.started(id);
    });
    if (this.request) return;
    this.state = "running";
    this.#loops = Promise.all(
      definition.background.map(([name, member]) => runtime.detached(() => runBackground(runtime, name, member))),
    );
    runtime.dispatcher.open();
  }

  /** Gives whether the mailbox was closed. */
  async #stop(request: StopRequest, starting: Promise<void>, hasStarted: () => boolean): Promise<boolean> {
    const { runtime } = this;
    const { dispatcher, plan, id, made } = runtime;
    const { shutdownGrace: grace } = plan;
    const storeWait = Math.max(grace, runtime.caller.exchange.transport.storeWait);
    this.state = "stopping";
    const sendAway = async () => {
      await within(storeWait, dispatcher.handOver(this.#terminates(request)));
      runtime.port.sendCallersAway(this.#terminates(request), this.ending);
    };
    const sentAway = runtime.port && sendAway();

    this.#abort.abort(new LyceumError("CANCELLED", `Agent ${quote(id)} is stopping.`));
    if (plan.cancelActionsOnShutdown) {
      // A durable call gets the grace, since one that is cut short must run again.
      for (const each of dispatcher.running) if (!each.incoming.terms.durable) each.abort(this.signal.reason);
      void made.jobs?.interrupt();
    }
    let began = false;
    const ending = async () => {
      await starting;
      began = hasStarted();
      await Promise.all([dispatcher.idle().then(() => made.jobs?.idle()), this.#loops]);
    };
    if ((await within(grace, ending())) === LATE)
      report.overstayed(id, began ? "its actions and loops" : "onStart", grace);
    dispatcher.abandon();
    await (sentAway ?? (runtime.port && sendAway()));

    const onStop = () => runChore(runtime, "hook", "onStop", () => runtime.definition.agent.onStop(request.reason));
    if (began) await this.#step("onStop", grace, onStop);
    await made.manager?.close().catch((error) => this.fault(error));
    await this.#step("its last writes", storeWait, () =>
      Promise.all([made.jobs?.interrupt(), began && made.ledger?.flush()]),
    );
    this.state = "stopped";
    this.#quiet.resolve();
    if (!runtime.port) return false;

    await runtime.port.flush();
    if (made.ledger) await within(storeWait, made.ledger.tidy());
    const terminated = await this.#release(this.#terminates(request));
    runtime.port.close();
    report.stopped(id, request.reason, terminated);
    return terminated;
  }

  async #step(what: string, grace: number, work: () => Promise<unknown>): Promise<void> {
    const { id, type } = this.runtime;
    try {
      if ((await within(grace, work())) === LATE) report.overstayed(id, what, grace);
    } catch (error) {
      report.loopFailed(id, `${type}: ${what}`, error);
      this.fault(error);
    }
  }

  #terminates({ terminate, reason }: StopRequest): boolean {
    const { plan } = this.runtime;
    if (reason === "replaced") return false;
    return terminate ?? (reason === "error" ? plan.terminateOnError : plan.terminateOnSuccess);
  }

  async #release(terminate: boolean): Promise<boolean> {
    const { id, plan, caller } = this.runtime;
    try {
      const ending = caller.exchange.registry.end(id, terminate, this.ending, ({ owner }) => owner?.run === plan.run);
      const ended = await within(caller.exchange.transport.storeWait, ending);
      if (ended === LATE) report.notReleased(id, "the server did not answer in time");
      return ended === true && terminate;
    } catch (error) {
      report.notReleased(id, error);
      return false;
    }
  }
}
