import { fork } from "node:child_process";
import { Worker } from "node:worker_threads";
import { Deferred } from "../../async/deferred.js";
import { after } from "../../async/timers.js";
import { inheritedFlags } from "../../modules/node-flags.js";
import type { Run, RunEnding, StopRequest } from "../../runtime/run.js";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import type { MembershipSettings } from "../membership.js";
import type { ClassOrigin } from "./class-loading.js";
import { endingOf, type LaunchEvent, type LaunchRequest } from "./launch-request.js";

/** The first message to a child. Credentials travel here, never in its arguments or environment. */
export interface Assignment {
  order: LaunchRequest;
  origin: ClassOrigin;
  access: MembershipSettings;
}

/** What a child is told. */
export type ToChild = Assignment | { stop: StopRequest };

/** What a child tells. While it stops it says that it is alive, so that one that is stuck can be told from a slow one. */
export type FromChild = LaunchEvent | { alive: true };

/** How long past the grace a stopping child may be silent before it is killed. */
const PATIENCE = 3000;
/** A child that has yet to say anything may still be loading, on a busy machine. */
const FIRST_PATIENCE = 30_000;

const MAIN = new URL("./child-main.js", import.meta.url);

interface Child {
  send(message: ToChild): void;
  kill(): void;
}

interface Events {
  message(message: FromChild): void;
  exit(how: string, cause?: unknown): void;
}

function startProcess({ message, exit }: Events): Child {
  const child = fork(MAIN, {
    execArgv: inheritedFlags("process"),
    serialization: "advanced",
    stdio: ["ignore", 1, 2, "ipc"],
  });
  child.on("message", message);
  child.on("error", (error) => child.pid === undefined && exit(`could not be started (${error.message})`, error));
  child.on("close", (code, signal) => exit(signal ? `was killed by ${signal}` : `exited with code ${code}`));
  return { send: (each) => child.connected && child.send(each, () => {}), kill: () => child.kill("SIGKILL") };
}

function startThread({ message, exit }: Events): Child {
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
  readonly #child: Child;
  #ending: RunEnding | undefined;
  #heard = false;
  #state: "running" | "stopping" | "killed" | "exited" = "running";
  #disarm: (() => void) | undefined;

  constructor(
    private readonly kind: "thread" | "process",
    assignment: Assignment,
  ) {
    this.#id = assignment.order.plan.id;
    this.#grace = assignment.order.plan.shutdownGrace;
    const start = kind === "thread" ? startThread : startProcess;
    this.#child = start({ message: (message) => this.#hear(message), exit: (how, cause) => this.#exited(how, cause) });
    this.#child.send(assignment);
  }

  stop(request: StopRequest): Promise<unknown> {
    if (this.#state === "running") {
      this.#state = "stopping";
      this.#arm();
    }
    if (this.#state === "stopping") this.#child.send({ stop: request });
    return this.ended;
  }

  /** The agent's own code may send other messages to its parent. */
  #hear(message: FromChild): void {
    if (typeof message !== "object" || message === null) return;
    this.#heard = true;
    if ("started" in message) this.#started.resolve();
    if ("ending" in message) this.#ending = endingOf(this.#id, message.ending);
    if (this.#ending && this.#state === "running") this.#state = "stopping";
    if (this.#state === "stopping") this.#arm();
  }

  #arm(): void {
    this.#disarm?.();
    this.#disarm = after(this.#grace + (this.#heard ? PATIENCE : FIRST_PATIENCE), () => {
      this.#state = "killed";
      this.#child.kill();
    });
  }

  #exited(how: string, cause: unknown): void {
    const fate = this.#state === "killed" ? "did not answer a request to stop, and was killed" : how;
    const error = new LyceumError(
      "AGENT_LOST",
      `The ${this.kind} of agent ${quote(this.#id)} ${fate}.`,
      cause ? { cause } : undefined,
    );
    const ending = this.#ending ?? { id: this.#id, reason: "lost", error, faults: [], terminated: false };
    this.#state = "exited";
    this.#disarm?.();
    this.#started.reject(ending.error ?? error);
    this.#ended.resolve(ending);
  }
}
