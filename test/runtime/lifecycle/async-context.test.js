import { AsyncLocalStorage } from "node:async_hooks";
import { trace } from "@opentelemetry/api";
import { Agent, action, currentCall, event, loop, task, timer } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, test } from "vitest";
import { useWorld } from "../../support/world.js";

const world = useWorld();
const user = new AsyncLocalStorage();

test("no call, task, loop, timer, event or onStop sees the host's store, or one that earlier work entered", async () => {
  const seen = [];
  const look = (where) => {
    seen.push([where, user.getStore()]);
    user.enterWith(where);
  };
  class Desk extends Agent {
    call = action(() => {
      look("call");
      this.rung.set();
    });
    job = task(() => look("task"));
    rung = event(() => look("event"));
    beat = timer(1, () => look("timer"));
    watch = loop(() => look("loop"));
    onStart() {
      user.enterWith("onStart");
    }
    onStop() {
      look("onStop");
    }
  }
  await user.run("request", async () => {
    const manager = await world.connect({ servers: undefined, connection: await world.nats() });
    const desk = await manager.launch(Desk, { maxConcurrency: 1 });
    await Promise.all([desk.call(), desk.call(), desk.$send("call"), desk.$with({ durable: true }).call()]);
    await (await desk.job()).result();
    await expect.poll(() => seen.filter(([where]) => where === "timer").length).toBeGreaterThan(1);
    await manager.close();
    expect(user.getStore()).toBe("request");
  });
  expect(new Set(seen.map(([where]) => where)).size).toBe(6);
  expect(seen.filter(([, store]) => store !== undefined)).toEqual([]);
});

test("calls that overlap each keep their own store, call and trace across awaits", async () => {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  class Clerk extends Agent {
    serve = action(async (name) => {
      user.enterWith(name);
      await this.self().$ping();
      return [user.getStore(), currentCall().id, trace.getActiveSpan().spanContext().traceId];
    });
  }
  const clerk = await (await world.connect()).launch(Clerk);
  const ask = (name) =>
    trace.getTracer("test").startActiveSpan(name, async (span) => {
      expect(await clerk.$with({ id: name }).serve(name)).toEqual([name, name, span.spanContext().traceId]);
    });
  await Promise.all(["ann", "bo"].map(ask));
});
