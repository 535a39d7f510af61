// Listing a caller's tasks: that it is right, and that its work does not grow with their number. The work is counted in
// reads of tasks' histories, as the server sees them.
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { jetstreamManager } from "@nats-io/jetstream";
import { expect, test, vi } from "vitest";
import { gatewaysIn } from "../a2a/fixtures/gateways.js";
import { rpc, sending } from "../a2a/fixtures/protocol.js";
import { lastRelease } from "../support/last-release.js";
import { useWorld } from "../support/world.js";

const world = useWorld({ limits: { reconnectGrace: 300 } });
const { open, setUp } = gatewaysIn(world);

const list = async ({ url }, query = {}) => (await rpc(url, "ListTasks", query)).result;
const idsOf = ({ tasks }) => tasks.map(({ id }) => id);
const send = async ({ url }, skill, more) =>
  (await rpc(url, "SendMessage", sending(skill, [{ text: "x" }], more))).result.task;

async function sendMany(gateway, skill, count) {
  const tasks = [];
  while (tasks.length < count)
    tasks.push(...(await Promise.all(Array.from({ length: 10 }, () => send(gateway, skill)))));
  return tasks;
}

async function allPages(gateway, query) {
  const tasks = [];
  for (let page = {}; page.nextPageToken !== ""; tasks.push(...page.tasks)) {
    page = await list(gateway, { ...query, pageToken: page.nextPageToken });
  }
  return tasks;
}

/** How many tasks' histories were read during `work`. */
async function tasksReadBy(work) {
  const nats = await world.nats();
  const read = new Set();
  const callback = (_error, message) => read.add(/tasks\.log\.(\w+)/.exec(message.string())?.[1]);
  nats.subscribe("$JS.API.STREAM.MSG.GET.>", { callback });
  await nats.flush();
  await work();
  await nats.drain();
  read.delete(undefined);
  return read.size;
}

test("a listing reads only its page, on a new gateway too, and still sees every change", async () => {
  const { gateway, manager } = await setUp();
  const done = await sendMany(gateway, "report", 100);
  expect((await list(gateway)).totalSize).toBe(100);
  const other = (await open()).gateway;
  expect(await tasksReadBy(() => list(other, { pageSize: 3 }))).toBeLessThan(3 + 16);

  const asking = await sendMany(gateway, "interview", 140);
  await list(gateway);
  await manager.task(asking[0].id).cancel();
  let page;
  expect(await tasksReadBy(async () => (page = await list(gateway, { pageSize: 3 })))).toBe(3);
  expect([page.totalSize, page.tasks[0].id]).toEqual([240, asking[0].id]);
  expect(idsOf(await list(other, { status: "TASK_STATE_CANCELED" }))).toEqual([asking[0].id]);

  const tasks = await allPages(other, { pageSize: 37 });
  expect(idsOf({ tasks }).sort()).toEqual(idsOf({ tasks: [...done, ...asking] }).sort());
  const times = tasks.map(({ status }) => status.timestamp);
  expect(times).toEqual(times.toSorted().reverse());
});

test("tasks are indexed as they start, so that the first listing ever is quick", async () => {
  const { gateway } = await setUp();
  await sendMany(gateway, "report", 50);
  const before = Object.values(await world.stored("tasks", "gateway.*.list.summary"))[0] ?? 0;
  const chance = vi.spyOn(Math, "random").mockReturnValue(0);
  world.after(() => chance.mockRestore());
  await sendMany(gateway, "report", 40);
  chance.mockRestore();
  await expect
    .poll(async () => Object.values(await world.stored("tasks", "gateway.*.list.summary"))[0])
    .toBeGreaterThan(before);
  const other = (await open()).gateway;
  expect(await tasksReadBy(async () => expect((await list(other, { pageSize: 1 })).totalSize).toBe(90))).toBeLessThan(
    60,
  );
});

test("a task leaves the list when it expires, and the list starts anew with a new stream", async () => {
  const { gateway } = await setUp();
  const { streams } = await jetstreamManager(await world.nats());
  const name = `LYCEUM_${world.namespace}_TASKS`;
  await sendMany(gateway, "report", 20);
  const seq = (await streams.info(name)).state.last_seq + 1;
  const kept = await send(gateway, "report");
  expect((await list(gateway)).totalSize).toBe(21);
  await streams.purge(name, { seq });
  for (const each of [gateway, (await open()).gateway]) {
    expect(await list(each)).toMatchObject({ totalSize: 1, tasks: [{ id: kept.id }] });
  }
  await streams.delete(name);
  expect((await list(gateway)).totalSize).toBe(0);
  const fresh = await send(gateway, "report");
  expect(idsOf(await list(gateway))).toEqual([fresh.id]);
});

test("a gateway of the last release and one of this list, read and resend each other's tasks", async () => {
  const { gateway } = await setUp();
  const release = await lastRelease();
  const load = (path) => import(pathToFileURL(join(release, "dist/src", path)).href);
  const manager = await (await load("index.js")).connect({ ...world.server.options, namespace: world.namespace });
  world.after(() => manager.close());
  const old = await (await load("a2a/index.js")).startGateway(manager, { agents: { desk: manager.handle("desk") } });

  await sendMany(old, "report", 20);
  const asking = await send(old, "interview", { messageId: "m", contextId: "c" });
  expect(await list(gateway, { contextId: "c" })).toEqual(await list(old, { contextId: "c" }));
  expect(await send(gateway, "interview", { messageId: "m", contextId: "c" })).toEqual(asking);
  await sendMany(gateway, "report", 20);
  await send(old, undefined, { taskId: asking.id });
  const byId = (tasks) => Object.fromEntries(tasks.map((task) => [task.id, task]));
  const query = { pageSize: 15, includeArtifacts: true };
  const tasks = await allPages(gateway, query);
  expect([tasks.length, tasks[0].id]).toEqual([41, asking.id]);
  expect(byId(tasks)).toEqual(byId(await allPages(old, query)));
});
