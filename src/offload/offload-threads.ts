// The threads that run offloaded work, one piece each at a time. A thread that dies fails only the piece that it was
// running, and the next piece gets a new one.
import { Worker } from "node:worker_threads";
import { inCleanContext } from "../async/clean-context.js";
import { Deferred } from "../async/deferred.js";
import { onAbort, realTimers } from "../async/timers.js";
import { inheritedFlags } from "../modules/node-flags.js";
import { locateProgram } from "../packaging/programs.js";
import type { Outcome } from "../wire/outcome.js";
import type { OffloadReport, OffloadRequest } from "./offload-worker.js";

const IDLE_TIMEOUT = 5000;
/**
 * Node gives a thread that has used up its heap a little more, in which to end it. With the larger young generation of
 * Node 24 one collection can overshoot that, and V8 then aborts the whole process.
 */
const RESOURCE_LIMITS = { maxYoungGenerationSizeMb: 16 };

interface Piece {
  request: OffloadRequest;
  outcome: Deferred<Outcome>;
}

interface Thread {
  readonly worker: Worker;
  piece?: Piece | undefined;
  /** Set once work has left an uncaught error there. Its modules may be in any state, so it gets no more work. */
  isSpoiled?: boolean;
  idleTimer?: NodeJS.Timeout;
}

export class OffloadThreads {
  readonly #threads = new Set<Thread>();
  /** Oldest first. */
  readonly #waiting = new Set<Piece>();
  #limit = 1;

  /** How many pieces wait for a thread. */
  get waiting(): number {
    return this.#waiting.size;
  }

  /** Runs a piece as soon as fewer than `limit` run. It rejects if the thread dies, or the signal aborts. */
  async run(request: OffloadRequest, limit: number, signal: AbortSignal | undefined): Promise<Outcome> {
    signal?.throwIfAborted();
    const piece = { request, outcome: new Deferred<Outcome>() };
    const unlisten = signal && onAbort(signal, () => this.#cancel(piece, signal.reason));
    this.#limit = limit;
    this.#waiting.add(piece);
    this.#advance();
    return piece.outcome.promise.finally(unlisten);
  }

  /** Ends the threads that have no work. */
  async endIdle(): Promise<void> {
    await Promise.all([...this.#threads].filter(({ piece }) => !piece).map((thread) => this.#end(thread)));
  }

  #advance(): void {
    for (const piece of this.#waiting) {
      const idle = [...this.#threads].find((thread) => !thread.piece);
      if (!idle && this.#threads.size >= this.#limit) return;
      this.#waiting.delete(piece);
      try {
        // A thread outlives the call that starts it, and must not keep that call's context.
        const thread = idle ?? inCleanContext(() => this.#start());
        realTimers.clearTimeout(thread.idleTimer);
        thread.worker.postMessage(piece.request);
        thread.worker.ref();
        thread.piece = piece;
      } catch (error) {
        piece.outcome.reject(error);
      }
    }
  }

  #start(): Thread {
    const { file, argv } = locateProgram("offload");
    const worker = new Worker(file, { argv, execArgv: inheritedFlags("thread"), resourceLimits: RESOURCE_LIMITS });
    const thread: Thread = { worker };
    // The offloaded code may post messages of its own.
    worker.on("message", (message) => message?.lyceumOffload && this.#receive(thread, message.lyceumOffload));
    worker.on("error", (error) => this.#end(thread, error));
    worker.on("exit", (code) => this.#end(thread, new Error(`it exited with code ${code}`)));
    this.#threads.add(thread);
    return thread;
  }

  #receive(thread: Thread, { outcome, isSpoiled }: OffloadReport): void {
    if (!this.#threads.has(thread)) return;
    thread.isSpoiled ||= isSpoiled;
    if (outcome) {
      thread.piece?.outcome.resolve(outcome);
      thread.piece = undefined;
    }
    if (thread.piece) return;
    if (thread.isSpoiled) return void this.#end(thread);
    thread.worker.unref();
    thread.idleTimer = realTimers.setTimeout(() => this.#end(thread), IDLE_TIMEOUT).unref();
    this.#advance();
  }

  #cancel(piece: Piece, reason: unknown): void {
    this.#waiting.delete(piece);
    piece.outcome.reject(reason);
    for (const thread of this.#threads) if (thread.piece === piece) void this.#end(thread);
  }

  /** Ends a thread, and fails its piece with `cause`. */
  async #end(thread: Thread, cause?: unknown): Promise<void> {
    if (!this.#threads.delete(thread)) return;
    realTimers.clearTimeout(thread.idleTimer);
    thread.piece?.outcome.reject(cause);
    // One abort may cancel the waiting pieces too, and those need no new thread.
    queueMicrotask(() => this.#advance());
    await thread.worker.terminate();
  }
}
