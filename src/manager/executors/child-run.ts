// The parent's side of a run in a worker thread or a child process. child-main.ts is the other side.
import { fork } from "node:child_process";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { MessageChannel, type MessagePort, Worker } from "node:worker_threads";
import { Deferred } from "../../async/deferred.js";
import { after } from "../../async/timers.js";
import type { StackOutlet } from "../../exchange/monitor/messages.js";
import { shareMonitor } from "../../exchange/monitor/monitor-client.js";
import { inheritedFlags } from "../../modules/node-flags.js";
import { locateProgram } from "../../packaging/programs.js";
import type { Run, RunEnding, RunPlan, StopRequest } from "../../runtime/run.js";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import type { MembershipSettings } from "../membership.js";
import { BlockTimer } from "./block-timer.js";
import type { ClassOrigin } from "./class-loading.js";
import { endingOf, type LaunchEvent, type LaunchRequest } from "./launch-request.js";
import { isStdoutReserved, whenStdoutReserved } from "./reserved-stdout.js";

/** The first message to a child. Credentials travel here, never in its arguments or environment. */
export interface ChildLaunch {
  request: LaunchRequest;
  origin: ClassOrigin;
  settings: MembershipSettings;
  /** `restart.blockedFor`. */
  blockedFor: number | undefined;
  /** Where the child's monitor writes the stack when the child blocks. */
  stacks?: StackOutlet;
  /** A thread uses its parent's monitor, through this port. */
  monitor?: MessagePort;
}

/** What a child is told. */
export type ToChild = ChildLaunch | { stop: StopRequest } | { probe: true } | { reserveStdout: true };

/**
 * What a child sends. `alive` is a heartbeat while it stops, by which the parent tells a slow child from a stuck one.
 * It is also the answer to a probe. `loaded` says that the agent's module has loaded, so probes may begin.
 */
export type FromChild = LaunchEvent | { alive: true } | { loaded: true };

/** How long past the grace a stopping child may be silent before it is killed. */
const SILENCE_LIMIT = 3000;
/** A child that has yet to say anything may still be loading, on a busy machine. */
const LOADING_SILENCE_LIMIT = 30_000;
const KILL_AGAIN_AFTER = 1000;

/** The file descriptor of a child process on which its stacks are written, one to a line. */
const STACKS_FD = 4;

interface Child {
  send(message: ToChild): void;
  kill(): void;
}

interface ChildListeners {
  message(message: FromChild): void;
  /** The child is blocked here, or with "" no longer is. */
  stack(stack: string): void;
  exit(how: string, cause?: unknown): void;
}

function startProcess({ message, stack, exit }: ChildListeners, launch: ChildLaunch): Child {
  const { serviceName } = launch.request.plan;
  const stacks = wantsStacks(launch) ? STACKS_FD : undefined;
  const { file, argv } = locateProgram("agent");
  const child = fork(file, argv, {
    // An SDK that the application starts from a preload learns its service name only from this variable.
    env: serviceName === undefined ? process.env : { ...process.env, OTEL_SERVICE_NAME: serviceName },
    execArgv: inheritedFlags("process"),
    serialization: "advanced",
    stdio: ["ignore", isStdoutReserved() ? 2 : 1, 2, "ipc", stacks ? "pipe" : "ignore"],
  });
  child.on("message", message);
  child.on("error", (error) => child.pid === undefined && exit(`could not be started (${error.message})`, error));
  child.on("close", (code, signal) => exit(signal ? `was killed by ${signal}` : `exited with code ${code}`));
  const stackLines = child.stdio?.[STACKS_FD] as Readable | null | undefined;
  if (stackLines)
    createInterface(stackLines)
      .on("line", (line) => stack(line.replaceAll("\t", "\n")))
      .on("error", () => {});
  const send = (each: ToChild) => child.connected && child.send(each, () => {});
  send({ ...launch, stacks });
  return { send, kill: () => child.kill("SIGKILL") };
}

function startThread({ message, stack, exit }: ChildListeners, launch: ChildLaunch): Child {
  const { file, argv } = locateProgram("agent");
  const worker = new Worker(file, { argv, execArgv: inheritedFlags("thread") });
  let cause: unknown;
  worker.on("message", message);
  worker.on("error", (error) => {
    cause = error;
  });
  worker.on("exit", (code) => exit(cause ? `failed (${messageOf(cause)})` : `exited with code ${code}`, cause));
  const monitor = launch.settings.monitor ? shareMonitor() : undefined;
  const { port1: stackMessages, port2: stacks } = wantsStacks(launch) ? new MessageChannel() : {};
  stackMessages?.on("message", stack).unref();
  const ports = [monitor, stacks].filter((port) => port !== undefined);
  worker.postMessage({ ...launch, monitor, stacks }, ports);
  // An order to end that arrives just as the monitor reads the thread's stack ends only that reading.
  const kill = () => {
    const cancelRepeat = after(KILL_AGAIN_AFTER, kill);
    void worker.terminate().finally(cancelRepeat);
  };
  return { send: (each) => worker.postMessage(each), kill };
}

const wantsStacks = ({ blockedFor, settings }: ChildLaunch) => blockedFor !== undefined && settings.monitor;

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
  /** Why the child was killed, in the state "killed". */
  #killedBecause = "";
  readonly #blockTimer: BlockTimer | undefined;
  /** Where the child is blocked now, as far as its monitor has said. */
  #stack = "";

  private constructor(
    private readonly kind: "thread" | "process",
    { id, shutdownGrace }: RunPlan,
    blockedFor: number | undefined,
  ) {
    this.#id = id;
    this.#grace = shutdownGrace;
    if (blockedFor === undefined) return;
    const what = `blocked its event loop for ${blockedFor} ms (restart.blockedFor), and was killed.`;
    this.#blockTimer = new BlockTimer(blockedFor, {
      probe: () => this.#child.send({ probe: true }),
      blocked: () => this.#kill(this.#stack ? `${what} It was\n${this.#stack}` : what),
    });
  }

  static start(kind: "thread" | "process", launch: ChildLaunch): ChildRun {
    const run = new ChildRun(kind, launch.request.plan, launch.blockedFor);
    const startChild = kind === "thread" ? startThread : startProcess;
    const listeners: ChildListeners = {
      message: (message) => run.#receive(message),
      stack: (stack) => {
        run.#stack = stack;
      },
      exit: (how, cause) => run.#exited(how, cause),
    };
    run.#child = startChild(listeners, launch);
    void run.ended.then(whenStdoutReserved(() => run.#child.send({ reserveStdout: true })));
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
    if ("alive" in message) this.#blockTimer?.answered();
    if ("loaded" in message && this.#state === "running") this.#blockTimer?.start();
    if ("started" in message) this.#started.resolve();
    if ("ending" in message) this.#ending = endingOf(this.#id, message.ending);
    if (this.#ending && this.#state === "running") this.#state = "stopping";
    if (this.#state === "stopping") this.#resetKillTimer();
  }

  #resetKillTimer(): void {
    this.#cancelKillTimer?.();
    this.#blockTimer?.stop();
    const why = "did not answer a request to stop, and was killed.";
    this.#cancelKillTimer = after(this.#grace + this.#silenceLimit, () => this.#kill(why));
  }

  #kill(why: string): void {
    this.#blockTimer?.stop();
    this.#state = "killed";
    this.#killedBecause = why;
    this.#child.kill();
  }

  #exited(how: string, cause: unknown): void {
    const what = this.#state === "killed" ? this.#killedBecause : `${how}.`;
    const error = new LyceumError(
      "AGENT_LOST",
      `The ${this.kind} of agent ${quote(this.#id)} ${what}`,
      cause ? { cause } : undefined,
    );
    const ending = this.#ending ?? { id: this.#id, reason: "lost", error, faults: [], terminated: false };
    this.#state = "exited";
    this.#blockTimer?.stop();
    this.#cancelKillTimer?.();
    this.#started.reject(ending.error ?? error);
    this.#ended.resolve(ending);
  }
}
