// Names the things that a durable task waits for, so that a later run finds each in the record.
//
// A key is a kind, a count and, for a step, its name: "step 2 fetch" is the second step that is called "fetch".
import { LyceumError, quote } from "../../wire/errors.js";

/** How many steps, questions and sleeps one task may have. Every later run reads them all. */
const MAX_STEPS = 10_000;

export class StepKeys {
  readonly #counts = new Map<string, number>();
  #total = 0;

  /** How many of this kind and name there have been. */
  count(kind: "step" | "ask" | "sleep", name = ""): number {
    return this.#counts.get(`${kind} ${name}`) ?? 0;
  }

  /** The key of the next one of its kind and name. */
  next(kind: "step" | "ask" | "sleep", name = ""): string {
    if (++this.#total > MAX_STEPS) {
      const message = `A durable task has at most ${MAX_STEPS} steps, questions and sleeps. Do more in each step, or let it start another task.`;
      throw new LyceumError("TOO_LARGE", message);
    }
    const count = this.count(kind, name) + 1;
    this.#counts.set(`${kind} ${name}`, count);
    return kind === "step" ? `step ${count} ${name}` : `${kind} ${count}`;
  }
}

/** The key of the answer to a task's first, second or later question. */
export function answerKey(question: number): string {
  return `ask ${question}`;
}

/** A sleep has two entries. Its own key holds when it ends, and this one the fact that it has. */
export function wakeKey(sleepKey: string): string {
  return sleepKey.replace("sleep", "wake");
}

/** A key in words, for an error. */
export function describeKey(key: string): string {
  const [, kind, count, name] = /^(\w+) (\d+) ?(.*)$/s.exec(key) as string[];
  if (kind === "step")
    return `the step ${quote(name as string)}${count === "1" ? "" : ` (number ${count} of that name)`}`;
  return `${kind === "ask" ? "question" : "sleep"} number ${count}`;
}
