import { EventEmitter, on } from "node:events";
import { Readable } from "node:stream";
import { fileURLToPath } from "node:url";
import { Agent, action } from "lyceum";
import { expect, test } from "vitest";
import { Worker } from "../fixtures/agents.js";
import { startProxy } from "../support/proxy.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

async function collect(stream, items = []) {
  for await (const item of await stream) items.push(item);
  return items;
}
const upTo = (length) => Array.from({ length }, (_, n) => n);

test("items arrive whole and in order, from the mailbox too", async () => {
  const manager = await world.connect();
  const worker = await manager.register(Worker, { id: "w" });
  const waiting = collect(worker.count(50_000));
  await expect.poll(() => world.mailCount()).toBe(1);
  await manager.launch(Worker, { id: "w" });
  expect(await waiting).toEqual(upTo(50_000));
  expect(await collect(worker.count(0))).toEqual([]);
});

test("a slow reader pauses the producer", async () => {
  const worker = await (await world.connect()).launch(Worker);
  const stream = await worker.count();
  for (let read = 1; read <= 100; read++) {
    await stream.next();
    expect((await worker.production()) - read).toBeLessThanOrEqual(16);
  }
  await stream.return();
});

test("large items pause the producer by their size", async () => {
  class Heavy extends Agent {
    made = 0;
    blocks = action(async function* () {
      for (;;) yield new Uint8Array(3_000_000).fill(++this.made);
    });
  }
  const heavy = new Heavy();
  const handle = await (await world.connect()).launch(heavy);
  const stream = await handle.blocks();
  for (let read = 1; read <= 3; read++) {
    expect((await stream.next()).value.at(-1)).toBe(read);
    await handle.$ping();
    expect(heavy.made).toBeLessThanOrEqual(read + 1);
  }
});

test("an item is delivered while the producer is still waiting for the next", async () => {
  let release;
  class Talker extends Agent {
    tokens = action(async function* () {
      yield* ["a", "b"];
      yield await new Promise((resolve) => (release = resolve));
    });
  }
  const stream = await (await (await world.connect()).launch(Talker)).tokens();
  expect([(await stream.next()).value, (await stream.next()).value]).toEqual(["a", "b"]);
  release("c");
  expect(await collect(stream)).toEqual(["c"]);
});

test("break, an abort and a timeout each stop the producer and run its finally", async () => {
  const worker = await (await world.connect()).launch(Worker);
  for await (const item of await worker.count()) if (item === 3) break;
  await expect.poll(() => worker.stops()).toHaveLength(1);

  const abort = new AbortController();
  const aborted = await worker.$with({ signal: abort.signal }).count();
  abort.abort();
  expect((await failure(aborted.next())).code).toBe("CANCELLED");
  await expect.poll(() => worker.stops()).toHaveLength(2);

  const late = await worker.$with({ timeout: 1000 }).count();
  await expect.poll(() => worker.stops()).toHaveLength(3);
  expect((await failure(collect(late))).code).toBe("TIMEOUT");
});

test.each(
  Object.entries({
    "a Node stream": (closed) => {
      const source = new Readable({ objectMode: true, read() {} }).on("close", closed);
      source.push(1);
      return source;
    },
    "a web stream": (closed) => new ReadableStream({ start: (queue) => queue.enqueue(1), cancel: closed }),
    "an emitter's events": (closed) => {
      const emitter = new EventEmitter().on("removeListener", (name) => name === "item" && closed());
      const events = on(emitter, "item");
      emitter.emit("item", 1);
      return events;
    },
  }),
)("%s that has gone quiet is closed by a break or a stop", async (_kind, open) => {
  let closes = 0;
  const Quiet = Agent.from(() => open(() => void closes++));
  const quiet = await (await world.connect()).launch(Quiet, { maxConcurrency: 1 });
  for await (const _item of await quiet.run()) break;
  await expect.poll(() => closes).toBe(1);
  const cut = await quiet.run();
  await cut.next();
  await quiet.$shutdown();
  expect([(await failure(cut.next())).code, closes]).toEqual(["CANCELLED", 2]);
});

test("a Node or web stream gives all its items, and then its end or its error", async () => {
  function* items(fail) {
    yield* upTo(100);
    if (fail) throw new RangeError("torn");
  }
  const Source = Agent.from((web, fail) => (web ? ReadableStream : Readable).from(items(fail)));
  const source = await (await world.connect()).launch(Source);
  for (const web of [false, true]) {
    expect(await collect(source.run(web, false))).toEqual(upTo(100));
    expect((await failure(collect(source.run(web, true)))).message).toBe("torn");
  }
});

test("the reader's death stops the producer", async () => {
  const worker = await (await world.connect({ limits: { reconnectGrace: 500 } })).launch(Worker);
  const reader = world.node([fileURLToPath(new URL("fixtures/reader.js", import.meta.url)), worker.$id]);
  await reader.printed(/read 0/);
  reader.kill("SIGKILL");
  await expect.poll(() => worker.stops()).toEqual(["count"]);
});

test("an error ends the reader with that error, after the items before it", async () => {
  const worker = await (await world.connect()).launch(Worker);
  const items = [];
  expect(await failure(collect(worker.count(10, 3), items))).toMatchObject({
    name: "RangeError",
    message: "failed at 3",
  });
  expect(items).toEqual([0, 1, 2]);
});

test("an item that can't travel fails the stream, and a durable stream is refused", async () => {
  class Odd extends Agent {
    items = action(async function* () {
      yield* [1, { f() {} }];
    });
  }
  const odd = await (await world.connect()).launch(Odd);
  expect(await failure(collect(odd.items()))).toMatchObject({
    code: "UNSERIALIZABLE",
    message: expect.stringContaining("item 1.f"),
  });
  expect((await failure(odd.$with({ durable: true }).items())).code).toBe("INVALID_ARGUMENT");
});

test("an action can pass another's stream on, but a stream is no argument", async () => {
  class Middle extends Agent {
    pass = action((worker) => worker.count());
  }
  const manager = await world.connect();
  const [middle, worker] = [await manager.launch(Middle), await manager.launch(Worker)];
  for await (const item of await middle.pass(worker)) if (item === 100) break;
  await expect.poll(() => worker.stops()).toEqual(["count"]);
  expect((await failure(middle.pass(await worker.count(1)))).message).toMatch(/args\[0\] is a Stream/);
});

test("the producer's death or stop ends the reader with an error, never as a normal end", async () => {
  const manager = await world.connect();
  const doomed = await manager.launch(Worker, { executor: "process" });
  const lost = await doomed.count();
  process.kill((await doomed.where()).pid, "SIGKILL");
  expect((await failure(collect(lost))).code).toBe("AGENT_LOST");

  const stopping = await manager.launch(Worker);
  const cut = await stopping.count();
  await stopping.$shutdown();
  expect((await failure(collect(cut))).code).toBe("CANCELLED");
});

test.each(["reader", "producer"])("reconnects of the %s lose and repeat no item", async (side) => {
  const proxy = await startProxy(world.server.port);
  world.after(() => proxy.close());
  const connect = (who) =>
    world.connect({ limits: { reconnectGrace: 30_000 }, ...(who === side && { servers: proxy.url }) });
  const { $id } = await (await connect("producer")).launch(Worker);
  const items = [];
  for await (const item of await (await connect("reader")).handle($id).count(30_000)) {
    if (items.push(item) % 9000 === 0) proxy.cut();
  }
  expect(items).toEqual(upTo(30_000));
});
