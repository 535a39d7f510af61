// In the monitor thread: notices when one event loop is blocked, and keeps its latest stalls with their stacks.
import { writeSync } from "node:fs";
import type { FromMonitor, StackOutlet, Stall } from "./messages.js";
import { readStack } from "./stack-reader.js";
import { readWaitCounter } from "./stall-blame.js";

const PROBE_EVERY = 100;
/** A loop that leaves a probe unanswered for this long has a stall. */
const STALL_AFTER = 300;
const STALLS_KEPT = 100;
/**
 * On a starved machine a stall can begin in harmless code, and go on in the code that really blocks. So the stack is
 * read a second time, if the stall lasts this much longer. That of a worker thread is not: it may be ended for blocking
 * just then, and V8 aborts the process if that happens during a reading in `Atomics.wait`.
 */
const READ_AGAIN_AFTER = 1000;

export interface LoopObserver {
  /** Called about ten times a second, with the stall that the loop is in, if any. */
  tick(stall: Stall | undefined): void;
}

interface Stalled {
  is: "stalled";
  stall: Stall;
  stopReading?: () => void;
  /** The length of the stall at which its stack is read again. */
  readAgainAt: number;
}

type State = { is: "running" } | { is: "probed"; waited: number } | Stalled;

export class LoopWatch {
  /** The latest stalls, oldest first. The last may still be going on. */
  readonly stalls: Stall[] = [];
  readonly #observers = new Set<LoopObserver>();
  #state: State = { is: "running" };
  #threadId = 0;
  #waitCounter: string | undefined;
  /** What that counter said when the loop was first late with its latest answer. */
  #waitedBefore = 0;
  #stallAfter = STALL_AFTER;
  #outlet: StackOutlet | undefined;
  #timer: NodeJS.Timeout | undefined;
  #tickedAt = 0;

  constructor(private readonly send: (message: FromMonitor) => void) {}

  /** Probes are sent only while someone wants to know. */
  get isWatched(): boolean {
    return this.#timer !== undefined;
  }

  /** Says which thread the loop belongs to. */
  identify(threadId: number, waitCounter: string | undefined): void {
    this.#waitCounter = waitCounter;
    this.#threadId = threadId;
  }

  observe(observer: LoopObserver): void {
    this.#observers.add(observer);
    this.#start();
  }

  unobserve(observer: LoopObserver): void {
    this.#observers.delete(observer);
    if (this.#observers.size === 0 && this.#outlet === undefined) this.close();
  }

  reportStacks(outlet: StackOutlet, after: number): void {
    this.#outlet = outlet;
    this.#stallAfter = Math.min(STALL_AFTER, after);
    this.#start();
  }

  /** The loop has answered the probe. */
  answered(): void {
    const state = this.#state;
    this.#state = { is: "running" };
    if (state.is !== "stalled") return;
    state.stopReading?.();
    state.stall.ms += Math.round(Math.min(performance.now() - this.#tickedAt, PROBE_EVERY));
    state.stall.starved = Math.round(readWaitCounter(this.#waitCounter) - this.#waitedBefore);
    this.#report("");
    this.send({ type: "stall-ended", stall: state.stall });
  }

  close(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
    if (typeof this.#outlet === "object") this.#outlet.close();
    this.answered();
  }

  #start(): void {
    if (this.#timer) return;
    this.#tickedAt = performance.now();
    this.#timer = setInterval(() => this.#tick(), PROBE_EVERY);
    this.#tick();
  }

  #tick(): void {
    const now = performance.now();
    // If this thread did not run either, the whole process was frozen or starved. That is not the loop's doing.
    const passed = Math.min(now - this.#tickedAt, 3 * PROBE_EVERY);
    this.#tickedAt = now;
    const state = this.#state;
    if (state.is === "running") {
      this.#state = { is: "probed", waited: 0 };
      this.send({ type: "probe" });
    } else if (state.is === "stalled") {
      state.stall.ms += Math.round(passed);
      if (state.stall.ms >= state.readAgainAt) this.#readStack(state);
    } else {
      if (state.waited === 0) this.#waitedBefore = readWaitCounter(this.#waitCounter);
      state.waited += passed;
      if (state.waited >= this.#stallAfter) this.#beginStall(Math.round(state.waited));
    }
    const stall = this.#state.is === "stalled" ? this.#state.stall : undefined;
    for (const observer of this.#observers) observer.tick(stall);
  }

  #beginStall(ms: number): void {
    const stall: Stall = { at: Date.now() - ms, ms, stack: "" };
    if (this.stalls.push(stall) > STALLS_KEPT) this.stalls.shift();
    this.#state = { is: "stalled", stall, readAgainAt: Infinity };
    this.#readStack(this.#state);
  }

  #readStack(state: Stalled): void {
    const { stall } = state;
    state.readAgainAt = Infinity;
    state.stopReading = readStack(this.#threadId, (stack, { agent, method, traceId } = {}) => {
      if (stall.stack === "" && this.#threadId === 0) state.readAgainAt = stall.ms + READ_AGAIN_AFTER;
      Object.assign(stall, { stack, agent, method, traceId });
      this.#report(stack);
    });
  }

  #report(stack: string): void {
    try {
      if (typeof this.#outlet === "number") writeSync(this.#outlet, `${stack.replaceAll("\n", "\t")}\n`);
      else this.#outlet?.postMessage(stack);
    } catch {
      // Whoever read the stacks is gone.
    }
  }
}
