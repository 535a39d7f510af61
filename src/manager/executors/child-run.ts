// The parent's side of a run in a worker thread or a child process. child-main.ts is the other side.
import { fork } from "node:child_process";
import { Worker } from "node:worker_threads";
import { Deferred } from "../../async/deferred.js";
import { after } from "../../async/timers.js";
import { inheritedFlags } from "../../modules/node-flags.js";
import type { Run, RunEnding, RunPlan, StopRequest } from "../../runtime/run.js";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import type { MembershipSettings } from "../membership.js";
import type { ClassOrigin } from "./class-loading.js";
import { endingOf, type LaunchEvent, type LaunchRequest } from "./launch-request.js";

/** The first message to a child. Credentials travel here, never in its arguments or environment. */
export interface ChildLaunch {
  request: LaunchRequest;
  origin: ClassOrigin;
  settings: MembershipSettings;
}

/** What a child is told. */
export type ToChild = ChildLaunch | { stop: StopRequest };

/**
 * What a child sends. `alive` is a heartbeat while it stops, by which the parent tells a slow child from a stuck one.
 */
export type FromChild = LaunchEvent | { alive: true };

/** How long past the grace a stopping child may be silent before it is killed. */
const SILENCE_LIMIT = 3000;
/** A child that has yet to say anything may still be loading, on a busy machine. */
const LOADING_SILENCE_LIMIT = 30_000;

const MAIN = new URL("./child-main.js", import.meta.url);

interface Child {
  send(message: ToChild): void;
  kill(): void;
}

interface ChildListeners {
  message(message: FromChild): void;
  exit(how: string, cause?: unknown): void;
}

function startProcess({ message, exit }: ChildListeners, { serviceName }: RunPlan): Child {
  const child = fork(MAIN, {
    // An SDK that the application starts from a preload learns its service name only from this variable.
    env: serviceName === undefined ? process.env : { ...process.env, OTEL_SERVICE_NAME: serviceName },
    execArgv: inheritedFlags("process"),
    serialization: "advanced",
    stdio: ["ignore", 1, 2, "ipc"],
  });
  child.on("message", message);
  child.on("error", (error) => child.pid === undefined && exit(`could not be started (${error.message})`, error));
  child.on("close", (code, signal) => exit(signal ? `was killed by ${signal}` : `exited with code ${code}`));
  return { send: (each) => child.connected && child.send(each, () => {}), kill: () => child.kill("SIGKILL") };
}

function startThread({ message, exit }: ChildListeners): Child {
  const worker = new Worker(MAIN, { execArgv: inheritedFlags("thread") });
  let cause: unknown;
  worker.on("message", message);
  worker.on("error", (error) => {
    cause = error;
  });
  worker.on("exit", (code) => exit(cause ? `failed (${messageOf(cause)})` : `exited with code ${code}`, cause));
  return { send: (each) => worker.postMessage(each), kill: () => void worker.terminate() };
}

/** A run in a worker thread or a child process of its own. It has ended when that has exited. */
export class ChildRun implements Run {
  readonly #started = new Deferred();
  readonly #ended = new Deferred<RunEnding>();
  readonly started = this.#started.promise;
  readonly ended = this.#ended.promise;
  readonly #id: string;
  readonly #grace: number;
  /** Set by `start`. */
  #child!: Child;
  /** The ending that the child reported. If it exits without one, the agent was lost. */
  #ending: RunEnding | undefined;
  #silenceLimit = LOADING_SILENCE_LIMIT;
  #state: "running" | "stopping" | "killed" | "exited" = "running";
  #cancelKillTimer: (() => void) | undefined;

  private constructor(
    private readonly kind: "thread" | "process",
    { id, shutdownGrace }: RunPlan,
  ) {
    this.#id = id;
    this.#grace = shutdownGrace;
  }

  static start(kind: "thread" | "process", launch: ChildLaunch): ChildRun {
    const run = new ChildRun(kind, launch.request.plan);
    const startChild = kind === "thread" ? startThread : startProcess;
    const listeners: ChildListeners = {
      message: (message) => run.#receive(message),
      exit: (how, cause) => run.#exited(how, cause),
    };
    run.#child = startChild(listeners, launch.request.plan);
    run.#child.send(launch);
    return run;
  }

  stop(request: StopRequest): Promise<unknown> {
    if (this.#state === "running") {
      this.#state = "stopping";
      this.#resetKillTimer();
    }
    if (this.#state === "stopping") this.#child.send({ stop: request });
    return this.ended;
  }

  /** Any message shows that the child is alive. Not all are ours: the agent's own code may post to its parent too. */
  #receive(message: FromChild): void {
    if (typeof message !== "object" || message === null) return;
    this.#silenceLimit = SILENCE_LIMIT;
    if ("started" in message) this.#started.resolve();
    if ("ending" in message) this.#ending = endingOf(this.#id, message.ending);
    if (this.#ending && this.#state === "running") this.#state = "stopping";
    if (this.#state === "stopping") this.#resetKillTimer();
  }

  #resetKillTimer(): void {
    this.#cancelKillTimer?.();
    this.#cancelKillTimer = after(this.#grace + this.#silenceLimit, () => {
      this.#state = "killed";
      this.#child.kill();
    });
  }

  #exited(how: string, cause: unknown): void {
    const what = this.#state === "killed" ? "did not answer a request to stop, and was killed" : how;
    const error = new LyceumError(
      "AGENT_LOST",
      `The ${this.kind} of agent ${quote(this.#id)} ${what}.`,
      cause ? { cause } : undefined,
    );
    const ending = this.#ending ?? { id: this.#id, reason: "lost", error, faults: [], terminated: false };
    this.#state = "exited";
    this.#cancelKillTimer?.();
    this.#started.reject(ending.error ?? error);
    this.#ended.resolve(ending);
  }
}
