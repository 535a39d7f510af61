// Checked by the compiler against the built declarations, and never run.
import {
  Agent,
  action,
  broadcast,
  event,
  type Handle,
  loop,
  type Manager,
  type Stream,
  state,
  type Task,
  type TaskContext,
  task,
} from "lyceum";
import { localHandle } from "lyceum/testing";
import * as v from "valibot";
import { expectTypeOf } from "vitest";
import { z } from "zod";

declare const manager: Manager;

class Counter extends Agent {
  static capabilities = ["count"];
  static module = import.meta.url;
  total = state(0);
  peer: Handle<Peer> | undefined;
  me: Handle<Counter> | undefined;

  add = action((n: number) => n + this.total.value);
  later = action(async (label: string, times?: number) => ({ label, times }));
  parse = action({ input: [z.string().transform(Number), v.optional(v.boolean())] }, (n, flag) => ({ n, flag }));
  named = action({ name: "other-name", description: "" }, (text: string) => text.length);
  count = action(async function* (upTo: number) {
    yield upTo;
  });
  review = task(async (job: TaskContext, text: string) => ({ text, verdict: await job.ask<boolean>("?") }));
  checked = task({ input: [z.number()] }, (_job, n) => n + 1);
  own = action(() => this.self());
  again = action(() => this.self().$send("add", 1));
  twice = action(async () => 2 * (await this.self().add(1)));
  changed = event(() => {});
  living = loop((signal) => signal.aborted);

  method(): number {
    this.me = this.self();
    return this.add(1);
  }

  async onStop(reason: string) {
    this.log.info(reason);
  }
}

class Peer extends Agent {
  constructor(
    readonly counter: Handle<Counter>,
    readonly size = 1,
  ) {
    super();
  }
  ask = action(() => this.counter.add(1));
}

class Special extends Counter {
  extra = action(() => true);
}

const counter = await manager.launch(Counter);
expectTypeOf(counter).toEqualTypeOf<Handle<Counter>>();
expectTypeOf(counter.add).toEqualTypeOf<(n: number) => Promise<number>>();
expectTypeOf(await counter.later("a")).toEqualTypeOf<{ label: string; times: number | undefined }>();
expectTypeOf(await counter.parse("1")).toEqualTypeOf<{ n: number; flag: boolean | undefined }>();
expectTypeOf(await (await counter.own()).twice()).toBeNumber();
expectTypeOf(await counter.named("a")).toBeNumber();
expectTypeOf(await counter.count(1)).toEqualTypeOf<Stream<number>>();
expectTypeOf(await counter.review("a")).toEqualTypeOf<Task<{ text: string; verdict: boolean }>>();
expectTypeOf(await (await counter.checked(1)).result()).toBeNumber();
expectTypeOf(await counter.$with({ timeout: 1 }).$with({ durable: true }).add(1)).toBeNumber();
expectTypeOf(await counter.$call("add", 1)).toBeNumber();
expectTypeOf(await counter.$call("other-name", 1)).toBeUnknown();
expectTypeOf(await manager.handle("id").$call("anything", 1, 2)).toBeUnknown();
expectTypeOf(await manager.handle<Counter>("id").add(1)).toBeNumber();
expectTypeOf(await manager.find({ type: Counter }).add(1)).toBeNumber();
expectTypeOf(await manager.discover({ type: Counter })).toEqualTypeOf<Handle<Counter>[]>();
expectTypeOf(await (await manager.register(Peer)).ask()).toBeNumber();
expectTypeOf(await localHandle(new Counter()).add(1)).toBeNumber();
expectTypeOf(await (await manager.launch(new Peer(counter))).ask()).toBeNumber();
expectTypeOf(await (await manager.launch(Agent.from((n: number) => `${n}`))).run(1)).toBeString();

const [first] = await broadcast([counter], (handle) => handle.add(1));
if (first?.status === "fulfilled") expectTypeOf(first.value).toBeNumber();

// A handle to a subclass serves where one to its base is wanted.
const special = await manager.launch(Special);
await manager.launch(Peer, { args: [special] });
await manager.wait([special, counter] satisfies Handle[]);

// @ts-expect-error: the argument has the wrong type.
await counter.add("1");
// @ts-expect-error: a schema's input is what callers pass.
await counter.parse(1);
// @ts-expect-error: by name it is checked too.
await counter.$send("add", "1");
// @ts-expect-error: a method is not an action.
await counter.method();
// @ts-expect-error: nor is an event.
counter.changed.set();
// @ts-expect-error: there is no such action.
await counter.subtract(1);
// @ts-expect-error: the constructor needs its arguments.
await manager.launch(Peer);
// @ts-expect-error: they are typed from the constructor.
await manager.launch(Peer, { args: [counter, "big"] });
// @ts-expect-error: a base is not its subclass.
counter satisfies Handle<Special>;
