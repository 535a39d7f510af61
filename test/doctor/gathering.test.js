import { setTimeout as sleep } from "node:timers/promises";
import { Agent, action, diagnose } from "lyceum";
import { expect, test } from "vitest";
import { examine } from "../../dist/src/doctor/examine.js";
import { AgentManager } from "../../dist/src/manager/agent-manager.js";
import { ActionSeries } from "../../dist/src/telemetry/figures/action-series.js";
import { placeIn } from "../../dist/src/wire/health/code-place.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const examineWith = (manager) => examine(AgentManager.membershipOf(manager).caller);

class Inner extends Agent {
  nap = action((ms) => sleep(ms));
}

class Outer extends Agent {
  relay = action((ms) => this.manager.handle("inner").nap(ms));
}

test("an empty namespace is healthy, and diagnose wants a manager", async () => {
  expect(await diagnose(await world.connect())).toEqual({ version: 1, findings: [] });
  expect((await failure(diagnose({}))).code).toBe("INVALID_ARGUMENT");
});

test("the wait for a nested call is not an action's own time", async () => {
  const manager = await world.connect({ monitor: false });
  await manager.launch(Inner, { id: "inner" });
  await (await manager.launch(Outer, { id: "outer" })).relay(150);
  const { actions } = await examineWith(manager);
  const [outer, inner] = ["relay", "nap"].map((name) => actions.find(({ action }) => action === name).split);
  expect(inner.own).toBeGreaterThan(140);
  expect(outer.nested).toBeGreaterThan(inner.own);
  expect(inner.nested).toBe(0);
});

test("no record is read of a running agent or an inactive key, and many keys share their figures", async () => {
  const manager = await world.connect({ monitor: false });
  await manager.launch(Outer, { id: "outer" });
  await manager.serve(Inner, { idle: 1 });
  const keys = Array.from({ length: 20 }, (_, key) => manager.get(Inner, String(key)));
  await Promise.all(keys.map((key) => key.nap(0)));
  await expect.poll(async () => (await manager.discover({ type: Inner, online: true })).length).toBe(0);

  const { registry } = AgentManager.membershipOf(manager).caller.exchange;
  const read = [];
  const { readMany } = registry;
  registry.readMany = (ids) => read.push(...ids) + 1 && readMany.call(registry, ids);
  const { diagnosis, actions, snapshot } = await examineWith(manager);
  expect(diagnosis.findings).toEqual([]);
  expect(read).toEqual([]);
  expect(actions).toMatchObject([{ action: "nap", calls: 20 }]);
  expect(snapshot.hosts[0].actions).toHaveLength(9);
});

test("a host that takes the question for a run's name is partial", async () => {
  const manager = await world.connect({ monitor: false });
  await manager.launch(Inner, { id: "inner" });
  AgentManager.membershipOf(manager).caller.exchange.presence.answerDoctor(undefined);
  expect(await diagnose(manager)).toEqual({ version: 1, findings: [], partial: [expect.stringContaining('"inner"')] });
});

test("the place of an error is the first line that is not Node's, a library's or Lyceum's", () => {
  const own = new URL("../../dist/src/exchange/exchange.js", import.meta.url);
  const frames = [
    "read (node:fs:1:1)",
    "/app/node_modules/pg/a.js:2:1",
    `send (${own}:3:1)`,
    "file:///app/shop.js:4:1",
  ];
  expect(placeIn(frames.map((frame) => `    at ${frame}`).join("\n"), "order")).toBe("order (shop.js:4)");
});

test("a series keeps five minutes in a few periods, the newest a second each", () => {
  const series = new ActionSeries();
  for (let at = 0; at <= 900_000; at += 500) series.add({ timer: {} }, at, 0, undefined);
  const periods = series.periods(900_000);
  expect(periods.length).toBeLessThanOrEqual(20);
  expect(periods.slice(-4, -1).map(({ calls }) => calls)).toEqual([2, 2, 2]);
  expect(periods[0].firstAge).toBeGreaterThan(200_000);
  expect(periods[0].firstAge).toBeLessThan(450_000);
});
