// What the types say of durable tasks and of encoded state. Checked by the compiler, and never run.
import { Agent, type Handle, type State, state, type Task, task } from "lyceum";
import { z } from "zod";

declare function same<A, B>(
  ...proof: (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? [] : [never]
): void;
declare const maybe: boolean;

class Editor extends Agent {
  publish = task({ durable: true }, async (job, topic: string) => {
    const draft = await job.step("draft", async () => ({ topic }), { retry: { max: 3, backoff: 10 } });
    same<typeof draft, { topic: string }>();
    if (await job.ask<boolean>("Publish?")) await job.sleep(1000);
    // @ts-expect-error: a step takes a function, since a promise has already started.
    await job.step("started", Promise.resolve());
    // @ts-expect-error: retry is an object.
    await job.step("again", () => {}, { retry: 3 });
    return job.step("post", () => draft.topic.length);
  });
  checked = task({ durable: true, input: [z.string().transform(Number)] }, (job, pages) => {
    same<typeof pages, number>();
    return job.step("count", () => pages);
  });
  // @ts-expect-error: only a durable task has steps.
  plain = task((job) => job.step("a", () => {}));
  // @ts-expect-error: nor has one that may not be durable.
  unsure = task({ durable: maybe }, (job) => job.sleep(1));
}

export async function durableTasks(editor: Handle<Editor>) {
  same<typeof editor.publish, (topic: string) => Promise<Task<number>>>();
  (await editor.checked("12")) satisfies Task<number>;
  // @ts-expect-error: a caller passes what the schema takes.
  await editor.checked(12);
}

class Money {
  readonly #cents: number;
  constructor(cents: number) {
    this.#cents = cents;
  }
  get cents(): number {
    return this.#cents;
  }
}

export function encodedState() {
  const balance = state(new Money(0), { encode: (money) => money.cents, decode: (cents) => new Money(cents) });
  same<typeof balance, State<Money>>();
  const owed = state<Money | null>(null, {
    encode: (money) => money?.cents,
    decode: (cents?: number) => (cents === undefined ? null : new Money(cents)),
  });
  same<typeof owed.value, Money | null>();
  // @ts-expect-error: encode is given the value.
  state(new Money(0), { encode: (money) => money.euros, decode: (cents) => new Money(cents) });
  // @ts-expect-error: decode gives the value back.
  state(new Money(0), { encode: (money) => money.cents, decode: (cents: number) => cents });
}
