// What the types say of results, defaults, overrides and plain interfaces. Checked by the compiler, and never run.
// It imports only Lyceum, since the package tests also give it to the oldest compiler.
import { Agent, type AgentOf, action, type Handle, type Manager, type Stream, type Task, task } from "lyceum";

declare const manager: Manager;
declare function same<A, B>(
  ...proof: (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? [] : [never]
): void;

class Point {
  x = 0;
  // biome-ignore lint/suspicious/noExplicitAny: a field of this type must not be taken for a method.
  extra: any;
  norm(): number {
    return this.x;
  }
}

class Secretive {
  #hidden = 1;
  shown = this.#hidden;
  method() {}
}

interface Tree {
  children: Tree[];
  made?: Date;
}

class Source extends Agent {
  point = action(() => new Point());
  maybe = action((): Point | undefined => undefined);
  secretive = action(() => new Secretive());
  bytes = action(() => Buffer.from("hi"));
  floats = action(() => new Float64Array(1));
  tree = action((): Tree => ({ children: [] }));
  table = action((): Record<string, number> => ({}));
  map = action(() => new Map([["a", new Date()]]));
  parsed = action((text: string) => JSON.parse(text));
  nothing = action(() => {});
  wrapped = action(() => ({ me: (this as Source).self() }));
  job = task(() => 1);
  step = action((by: number = 1) => by);
  loose = action((by = 1) => by + 1);
  untyped = action((value) => value.anything);
}

export async function results(source: Handle<Source>) {
  const point = await source.point();
  // @ts-expect-error: the method does not arrive.
  point.norm();
  // @ts-expect-error: nor in a union.
  (await source.maybe())?.norm();
  // @ts-expect-error: it would give "104,105".
  (await source.bytes()).toString();
  // @ts-expect-error: a Uint8Array has no such method.
  (await source.bytes()).readUInt8(0);

  // What works at run time still compiles.
  point satisfies Point;
  point.extra();
  same<typeof point.x, number>();
  (await source.secretive()) satisfies Secretive;
  const bytes = await source.bytes();
  bytes satisfies Buffer;
  Buffer.from(bytes).toString() + new TextDecoder().decode(bytes) + bytes.subarray(1).length + bytes[0] + [...bytes];
  (await source.floats()).toString();
  (await source.map()).get("a")?.getTime();
  (await source.parsed("1")).anything();
  await (await source.wrapped()).me.step();
  same<Awaited<ReturnType<typeof source.tree>>, Tree>();
  same<Awaited<ReturnType<typeof source.table>>, Record<string, number>>();
  same<ReturnType<typeof source.nothing>, Promise<void>>();
  same<ReturnType<typeof source.job>, Promise<Task<number>>>();

  // @ts-expect-error: a parameter with a default is checked once it has a type.
  await source.step("1");
  await source.loose(1);
  await source.untyped({});
}

class Box<T> extends Agent {
  items: T[] = [];
  all = action(() => this.items);
  page = action(() => ({ first: this.items[0] as T, count: 1 }));
}

export async function generic<T>(box: Handle<Box<T>>): Promise<[T[], { first: T; count: number }, T]> {
  return [await box.all(), await box.page(), (await box.page()).first];
}

interface CounterApi {
  add(n: number): number;
  watch(): AsyncIterable<number>;
}

class Counter extends Agent implements CounterApi {
  add = action((n: number) => n);
  watch = action(async function* () {
    yield 1;
  });
}

class Doubler extends Counter {
  readonly #add = (this as Counter).add;
  override add = action((n: number) => this.#add(2 * n));
}

export async function byInterface() {
  const counter = manager.handle<AgentOf<CounterApi>>("counter");
  same<typeof counter.add, (n: number) => Promise<number>>();
  same<ReturnType<typeof counter.watch>, Promise<Stream<number>>>();
  (await manager.find<AgentOf<CounterApi>>({ type: "Counter" }).$with({ timeout: 1 }).add(1)) satisfies number;
  (await manager.launch(Doubler)) satisfies Handle<AgentOf<CounterApi>>;
  // @ts-expect-error: the interface's parameters are checked.
  await counter.add("1");
  // @ts-expect-error: it has no such method.
  await counter.subtract(1);
}
