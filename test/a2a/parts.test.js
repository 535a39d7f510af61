import { StreamResponse, Task } from "@a2a-js/sdk";
import { describe, expect, test } from "vitest";
import { TaskView } from "../../dist/src/a2a/protocol/task-view.js";
import { useWorld } from "../support/world.js";
import { gatewaysIn } from "./fixtures/gateways.js";
import { eventsIn, post, rpc, sending } from "./fixtures/protocol.js";

const world = useWorld();
const { setUp } = gatewaysIn(world);

test("null is data in arguments, results, replies and the history", async () => {
  const { url } = (await setUp()).gateway;
  const send = async (...args) => (await rpc(url, "SendMessage", sending(...args))).result;
  const nothing = [{ data: null }];
  expect((await send("run", nothing)).message.parts).toEqual(nothing);
  expect((await send("run", [{ data: null }, { text: "a", data: null }])).message.parts).toEqual([
    { data: [null, "a"] },
  ]);
  const [whole] = (await send("whole", nothing, { extensions: ["urn:x"] })).message.parts;
  expect(whole.data).toMatchObject({ parts: nothing, extensions: ["urn:x"] });
  const { id: taskId } = (await send("interview", nothing)).task;
  await send(undefined, nothing, { taskId });
  const { task } = await send(undefined, [{ text: "k" }], { taskId });
  expect([task.history[0].parts, task.history[2].parts]).toEqual([nothing, nothing]);
  expect(task.artifacts[0].parts).toEqual([{ text: "null of k" }]);
});

test("a skill that needs no argument takes an empty text, or no parts", async () => {
  const { url } = (await setUp()).gateway;
  for (const parts of [[{ text: "" }], [], undefined]) {
    const send = async (skill) => (await rpc(url, "SendMessage", sending(skill, parts))).result;
    expect((await send("seen")).message.parts).toEqual([{ data: [] }]);
    expect((await send("count")).message.parts).toEqual([{ data: 7 }]);
    const { task } = await send("status");
    expect([task.artifacts[0].parts, task.history[0].parts]).toEqual([[{ text: "fine" }], [{ text: "" }]]);
  }
});

test("the last chunk of a stream says so, whether the stream ends at once or later", async () => {
  const { gateway, desk, client } = await setUp();
  const stream = (...args) => post(gateway.url, { method: "SendStreamingMessage", params: sending(...args) });
  const chunksIn = async (response) => (await eventsIn(response)).flatMap(({ result }) => result.artifactUpdate ?? []);
  const quick = await chunksIn(stream("words", [{ text: "a b" }]));
  expect(quick.map(({ artifact }) => artifact.parts[0].text).join("")).toBe("a b");
  expect(quick.findIndex(({ lastChunk }) => lastChunk)).toBe(quick.length - 1);

  const slow = chunksIn(stream("gated", [{ text: "x" }]));
  const newest = async () => (await rpc(gateway.url, "ListTasks", { includeArtifacts: true })).result.tasks[0];
  await expect.poll(async () => (await newest()).artifacts[0]?.parts).toEqual([{ text: "before" }]);
  await desk.open();
  const [first, last] = await slow;
  expect([first.append, first.lastChunk, last.append, last.lastChunk]).toEqual([undefined, undefined, true, true]);
  expect(Task.toJSON(await client.getTask({ id: last.taskId })).artifacts[0].parts).toEqual([{ text: "before" }]);
});

describe("a task's view", () => {
  /** The chunks and the final task, in the protocol's JSON, of a task that gives these artifacts and then ends. */
  function viewOf(artifacts, end = {}) {
    const view = new TaskView({ taskId: "t", contextId: "c" }, []);
    const updates = [...artifacts.map((artifact) => ({ state: "working", artifact })), { state: "completed", ...end }];
    const events = updates.flatMap((update, index) => view.add({ index, time: new Date(), ...update }));
    const chunks = events.flatMap((payload) => StreamResponse.toJSON({ payload }).artifactUpdate ?? []);
    const flags = chunks.map(({ append, lastChunk }) => `${append ? "append" : "new"}${lastChunk ? " last" : ""}`);
    return { flags, ...Task.toJSON(view.task()) };
  }
  const chunk = (text, more) => ({ artifactId: "a", parts: [{ text }], ...more });

  test("joins chunks and their labels, and ends an artifact that the task left open", () => {
    const first = chunk("1", { append: true, metadata: { a: 1 } });
    const second = chunk("2", { append: true, name: "N", metadata: { b: 2 }, extensions: ["urn:x"] });
    const { flags, artifacts } = viewOf([first, second]);
    expect(flags).toEqual(["new", "append", "append last"]);
    const parts = [{ text: "1" }, { text: "2" }];
    expect(artifacts).toEqual([{ artifactId: "a", name: "N", parts, metadata: { a: 1, b: 2 }, extensions: ["urn:x"] }]);
    expect(viewOf([first, second], { state: "failed" }).flags).toEqual(["new", "append"]);
  });

  test("takes a chunk without parts as the end", () => {
    const { flags, artifacts } = viewOf([chunk("1"), { artifactId: "a", parts: [], append: true, lastChunk: true }]);
    expect([flags, artifacts]).toEqual([["new", "append last"], [chunk("1")]]);
  });

  test("keeps the result apart from an artifact of the same id", () => {
    const { artifacts } = viewOf([chunk("own", { artifactId: "result" })], { result: "returned" });
    expect(artifacts.map(({ parts }) => parts[0].text)).toEqual(["own", "returned"]);
  });

  test("gives a result with the agent's role as the closing message", () => {
    const parts = [{ text: "Done." }];
    const { status, history, artifacts } = viewOf(["file"], {
      result: { role: "agent", parts, referenceTaskIds: ["u"] },
    });
    expect(status.message).toMatchObject({ role: "ROLE_AGENT", taskId: "t", parts, referenceTaskIds: ["u"] });
    expect([status.state, history, artifacts.length]).toEqual(["TASK_STATE_COMPLETED", [status.message], 1]);
  });

  test.each([
    { parts: [] },
    { parts: [{ text: "a" }], name: 5 },
    { parts: [{ text: "a" }], role: "model" },
    { parts: [{ text: "a", metadata: [1] }] },
  ])("sends %j as data, since it is no valid artifact", (data) => {
    expect(viewOf([data]).artifacts[0].parts).toEqual([{ data }]);
  });
});
