// Follows a task in a terminal: draws its progress, prints its output, and passes on answers to its questions.
import { createInterface, type Interface } from "node:readline";
import { clip, harmless } from "../../collector/report/text.js";
import type { Task, TaskUpdate } from "../../src/agent/task.js";
import { Deferred } from "../../src/async/deferred.js";
import { LATE, within } from "../../src/async/timers.js";
import { TaskLog } from "../../src/exchange/storage/task-log.js";
import type { Caller } from "../../src/handle/caller.js";
import { hasCode, messageOf, quote } from "../../src/wire/errors.js";
import { UsageError } from "../command.js";
import { print, printJson, shown } from "./output.js";
import { valueIn } from "./values.js";

/** The exit code when a task asks something and stdin has no answer. The task goes on waiting. */
const UNANSWERED = 3;
/** How long a cancel waits for an agent that may be blocked. */
const CANCEL_WAIT = 5000;
const BAR = 30;

/** Shows a task's updates and passes on answers from stdin, until the task ends. */
export class TaskFollower {
  /** Aborts when following ends, for whatever reason. */
  readonly #stopped = new AbortController();
  readonly #exit = new Deferred<number>();
  #input: { reader: Interface; lines: AsyncIterator<string> } | undefined;
  /**
   * The read of stdin that is under way. If someone else answers the question, it is kept for the next one, so that no
   * typed line is lost.
   */
  #nextLine: Promise<IteratorResult<string>> | undefined;
  /** The question that the task is waiting on, and whether it has been shown. */
  #question: { text: unknown; asked: boolean } | undefined;
  /** What the last line of the terminal holds, while that line has not been ended. */
  #openLine: "bar" | "prompt" | undefined;

  constructor(
    private readonly caller: Caller,
    private readonly task: Task,
    private readonly json: boolean,
  ) {}

  /** Gives the exit code, or throws what the task failed with. `signal` cancels the task. */
  async follow(signal: AbortSignal): Promise<number> {
    const cancel = () => void this.#cancel(signal.reason).catch(this.#exit.reject);
    if (signal.aborted) cancel();
    else signal.addEventListener("abort", cancel);
    this.#read(signal).then(this.#exit.resolve, this.#exit.reject);
    try {
      return await this.#exit.promise;
    } finally {
      signal.removeEventListener("abort", cancel);
      this.#stopped.abort();
      this.#input?.reader.close();
      this.#endLine();
    }
  }

  async #read(cancelled: AbortSignal): Promise<number> {
    const backlog = await this.#backlog();
    let last: TaskUpdate | undefined;
    for await (last of this.task.updates({ signal: this.#stopped.signal })) {
      if (last.index === 0 && !this.json) this.#note(`Task ${harmless(this.task.id)}`);
      if ("question" in last) this.#question = { text: last.question, asked: false };
      else if (!last.state.endsWith("-required")) this.#question = undefined;
      await (this.json ? printJson({ task: this.task.id, ...last }) : this.#show(last));
      // A question further back in the history may have had its answer.
      if (last.index >= backlog - 1 && this.#question?.asked === false) this.#ask().catch(this.#exit.reject);
    }
    if (last?.state === "completed") return 0;
    throw last?.state === "canceled" && cancelled.aborted ? cancelled.reason : last?.error;
  }

  /** How many updates are stored so far. */
  async #backlog(): Promise<number> {
    const history = new TaskLog(this.caller.exchange, this.task.id);
    const end = (await history.last())?.sequence ?? 0;
    let count = 0;
    for (let sequence = 0; sequence < end; ) {
      const pages = await history.after(sequence);
      for (const { updates } of pages) count += updates.length;
      sequence = pages.at(-1)?.sequence ?? end;
    }
    return count;
  }

  async #show(update: TaskUpdate): Promise<void> {
    if ("progress" in update) return this.#progress(update.progress);
    const output = "artifact" in update ? update.artifact : update.result;
    if (output === undefined) return;
    // An artifact takes the bar's place, and the next progress draws it again.
    if (this.#openLine === "bar" && "artifact" in update) this.#redraw("", undefined);
    this.#endLine();
    await print(shown(output));
  }

  #progress(progress: unknown): void {
    const { done, total, message } = Object(progress) as Record<string, unknown>;
    const measured = typeof done === "number" && typeof total === "number" && done >= 0 && total > 0;
    const words = measured ? `${done}/${total}${message === undefined ? "" : ` ${shown(message)}`}` : progress;
    const text = shown(words, { oneLine: true });
    if (!process.stderr.isTTY || process.env.TERM === "dumb") return this.#note(text);
    if (this.#openLine === "prompt") return;
    const filled = measured ? Math.floor(Math.min(done / total, 1) * BAR) || 0 : 0;
    const bar = measured ? `${"█".repeat(filled)}${"░".repeat(BAR - filled)} ` : "";
    this.#redraw(clip(bar + text, (process.stderr.columns || 80) - 1), "bar");
  }

  async #ask(): Promise<void> {
    const question = this.#question;
    if (!question) return;
    question.asked = true;
    this.#note(shown(question.text));
    while (this.#question === question) {
      if (process.stdin.isTTY) {
        process.stderr.write("> ");
        this.#openLine = "prompt";
      }
      const line = await this.#line();
      if (this.#question !== question || this.#stopped.signal.aborted) return;
      this.#nextLine = undefined;
      if (line.done) {
        this.#note(`The task waits for an answer. Give it with: lyceum call --task ${quote(this.task.id)}`);
        return this.#exit.resolve(UNANSWERED);
      }
      if (this.#openLine === "prompt") this.#openLine = undefined;
      try {
        return await this.task.reply(valueIn(line.value));
      } catch (error) {
        // Someone else may have answered first. Invalid JSON can be typed again at a terminal, but is an error in a
        // pipe.
        const again = error instanceof UsageError && process.stdin.isTTY;
        if (!again && !hasCode(error, "INVALID_ARGUMENT")) throw error;
        this.#note(harmless(messageOf(error)));
        if (!again) return;
      }
    }
  }

  #line(): Promise<IteratorResult<string>> {
    if (!this.#input) {
      // The terminal does the editing, so that Ctrl-C stays a signal.
      const reader = createInterface({ input: process.stdin, terminal: false });
      this.#input = { reader, lines: reader[Symbol.asyncIterator]() };
    }
    this.#nextLine ??= this.#input.lines.next();
    return this.#nextLine;
  }

  async #cancel(reason: unknown): Promise<void> {
    if ((await within(CANCEL_WAIT, this.task.cancel())) !== LATE) return;
    this.#note(`The agent has not confirmed the cancel, so task ${quote(this.task.id)} may still be running.`);
    throw reason;
  }

  #redraw(text: string, open: "bar" | undefined): void {
    process.stderr.write(`\r\x1b[K${text}`);
    this.#openLine = open;
  }

  #note(text: string): void {
    this.#endLine();
    console.error("%s", text);
  }

  #endLine(): void {
    if (this.#openLine) process.stderr.write("\n");
    this.#openLine = undefined;
  }
}
