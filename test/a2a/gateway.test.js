import { once } from "node:events";
import { get, request } from "node:http";
import { ListTasksRequest, Message, SendMessageRequest, TaskPushNotificationConfig } from "@a2a-js/sdk";
import { startGateway } from "lyceum/a2a";
import { captureTelemetry } from "lyceum/testing";
import { describe, expect, test } from "vitest";
import { failure, useWorld } from "../support/world.js";
import { startReceiver } from "../tasks/fixtures/receiver.js";
import { Desk } from "./fixtures/agents.js";
import { gatewaysIn } from "./fixtures/gateways.js";
import { clientOf, outline, outlines, post, say, stateOf, valuesIn } from "./fixtures/protocol.js";

const world = useWorld({ limits: { reconnectGrace: 300 } });
const webhooks = { allow: ["127.0.0.1"] };

const { open, setUp } = gatewaysIn(world);
const codeOf = async (promise) => (await failure(promise)).envelopeCode;
const pushTo = (url, more) => TaskPushNotificationConfig.fromJSON({ url, ...more });

describe("messages", () => {
  test("the card comes from the agent's description, and hidden actions can't be called", async () => {
    const { gateway, client } = await setUp({ exposure: { skills: ["add", "words"], card: { version: "2.1.0" } } });
    const card = await (await fetch(`${gateway.url}.well-known/agent-card.json`)).json();
    expect(card).toMatchObject({
      name: "Desk",
      description: "Answers things.",
      version: "2.1.0",
      supportedInterfaces: ["1.0", "0.3"].map((protocolVersion) => ({
        url: gateway.urlOf("desk"),
        protocolBinding: "JSONRPC",
        protocolVersion,
      })),
      capabilities: { streaming: true, pushNotifications: true },
      skills: [
        { id: "add", tags: ["action", "answers"], description: expect.stringMatching(/^Adds.*"number"/s) },
        { id: "words", tags: ["stream", "answers"] },
      ],
    });
    expect(gateway.url).toMatch(/^http:\/\/127\.0\.0\.1:/);
    for (const skill of ["run", "$shutdown", undefined, { a: 1 }]) {
      expect((await failure(client.sendMessage(say(skill, "x")))).message).toMatch(/one of: add, words\.$/);
    }
  });

  test("the card can be cached", async () => {
    const url = `${(await setUp()).gateway.url}.well-known/agent-card.json`;
    const { headers } = await fetch(url, { method: "HEAD" });
    const { etag, "last-modified": date, ...others } = Object.fromEntries(headers);
    expect(others).toMatchObject({ "cache-control": "public, max-age=60", vary: "A2A-Version" });
    for (const [status, headers] of [
      [304, { "if-none-match": `"other", W/${etag}` }],
      [304, { "if-modified-since": date }],
      [200, { "if-none-match": '"other"', "if-modified-since": date }],
      [200, { "if-modified-since": new Date(0).toUTCString() }],
      [200, { "if-none-match": etag, "a2a-version": "1.0" }],
    ]) {
      expect([headers, (await fetch(url, { headers })).status]).toEqual([headers, status]);
    }
  });

  test("text, data and files go in as arguments and come back as parts", async () => {
    const { client } = await setUp();
    const echo = async (...parts) => Message.toJSON(await client.sendMessage(say(undefined, parts))).parts;
    const file = { raw: Buffer.alloc(1_500_000, 7).toString("base64"), mediaType: "image/png", filename: "a.png" };
    const link = { url: "urn:example:a", mediaType: "image/png" };
    for (const part of [{ text: "é\n" }, { text: "" }, { data: 0 }, { data: { $handle: "x" } }, file, link]) {
      expect(await echo(part)).toEqual([part]);
    }
    expect(await echo({ text: "a" }, { text: "b" }, { data: false })).toEqual([{ data: ["a\nb", false] }]);
    expect(valuesIn(await client.sendMessage(say("add", [{ data: 2 }, { data: 3 }])))).toEqual([5]);
    expect(valuesIn(await client.sendMessage(say("unfit", "date")))).toEqual(["Invalid Date"]);
    expect(valuesIn(await client.sendMessage(say("unfit", "number")))).toEqual(["NaN"]);
    expect(await outlines(client.sendMessageStream(say("seen", "anything")))).toEqual(["message []"]);
  });

  test("an action can have the whole message, and a task each whole reply", async () => {
    const { client } = await setUp();
    const answer = await client.sendMessage(say("whole", "hi", { contextId: "c", referenceTaskIds: ["t"] }));
    expect(answer).toMatchObject({ contextId: "c", metadata: { seen: true } });
    expect(valuesIn(answer)).toMatchObject([{ text: "hi", contextId: "c", referenceTaskIds: ["t"] }]);
    const { id: taskId } = await client.sendMessage(say("wholeTask", "hi"));
    const done = await client.sendMessage(say(undefined, "so", { taskId, metadata: { mood: 1 } }));
    expect(done.artifacts.map(valuesIn)).toEqual([[{ mood: 1 }]]);
  });

  test("an action chooses between a message and a task, and a task can reject", async () => {
    const { client } = await setUp();
    expect(valuesIn(await client.sendMessage(say("either", "short")))).toEqual(["at once"]);
    expect(stateOf(await client.sendMessage(say("either", "long")))).toBe("COMPLETED");
    const refused = await client.sendMessage(say("refuse", "x"));
    expect([stateOf(refused), ...valuesIn(refused.status.message)]).toEqual(["REJECTED", "Not my job"]);
    expect(valuesIn((await client.sendMessage(say("circular", "x"))).artifacts[0])[0]).toMatch(/no JSON form/);
  });

  test("a caller that hangs up cancels the action, and frees its place", async () => {
    const { client, desk, gateway } = await setUp({ maxRequests: 1 });
    const abort = new AbortController();
    const sending = failure(client.sendMessage(say("hang", "x"), { signal: abort.signal }));
    await expect.poll(desk.seen).toContain("hanging");
    expect((await post(gateway.url, { method: "ListTasks" })).status).toBe(503);
    abort.abort();
    await sending;
    await expect.poll(desk.seen).toContain("hang aborted");
    expect((await post(gateway.url, { method: "ListTasks" })).status).toBe(200);
  });
});

describe("tasks", () => {
  test("a streaming send gives the task and then every update, which outlast the agent", async () => {
    const { client, desk } = await setUp();
    expect(await outlines(client.sendMessageStream(say("report", "owls")))).toEqual([
      "task SUBMITTED",
      "WORKING",
      'WORKING {"done":1,"total":2}',
      "artifact About owls",
      'artifact {"pages":2}',
      "COMPLETED",
    ]);
    await desk.$shutdown();
    const [{ id }] = (await client.listTasks(ListTasksRequest.fromJSON({}))).tasks;
    expect((await client.getTask({ id })).artifacts).toMatchObject([{ name: "draft" }, { artifactId: "result" }]);
    expect(await codeOf(client.cancelTask({ id }))).toBe(-32002);
    expect(await codeOf(outlines(client.resubscribeTask({ id })))).toBe(-32004);
    expect(await codeOf(client.sendMessage(say(undefined, "more", { taskId: id })))).toBe(-32004);
    expect((await failure(client.sendMessage(say("run", "x")))).message).toMatch(/\(AGENT_OFFLINE\)/);
  });

  test("a stream is a task whose artifact grows", async () => {
    const { client } = await setUp();
    expect(await outlines(client.sendMessageStream(say("words", "a b fail")))).toEqual([
      "task SUBMITTED",
      "WORKING",
      "artifact a",
      "append  b",
      "FAILED Lost for words",
    ]);
    expect((await client.sendMessage(say("words", "a b c"))).artifacts.map(valuesIn)).toEqual([["a", " b", " c"]]);
    expect(stateOf(await client.sendMessage(say("words", [{ data: 1 }])))).toBe("REJECTED");
  });

  test("an item that names its artifact is kept apart from the rest", async () => {
    const { client } = await setUp();
    const lines = await outlines(client.sendMessageStream(say("pieces", "x")));
    // If the end of the stream is late, an empty chunk marks it.
    expect(lines.slice(2, -1).filter((line) => line !== "append ")).toEqual([
      "artifact T",
      "artifact a",
      "append b",
      "artifact N",
    ]);
  });

  test("a message for a task that is not asking is refused, and is not in its history", async () => {
    const { client } = await setUp();
    const { id } = await client.sendMessage(say("drip", "x", { configuration: { returnImmediately: true } }));
    expect(await codeOf(client.sendMessage(say(undefined, "unasked", { taskId: id })))).toBe(-32004);
    expect((await client.getTask({ id })).history.flatMap(valuesIn)).toEqual(["x"]);
  });

  test("a conversation with a group of agents stays with the one that began it", async () => {
    const { manager } = await setUp();
    await manager.launch(Desk);
    const client = await clientOf(
      (await startGateway(manager, { agents: { desks: manager.find({ type: "Desk" }) } })).url,
    );
    const { id: taskId } = await client.sendMessage(say("interview", "x"));
    await client.sendMessage(say(undefined, "Ada", { taskId }));
    expect((await client.sendMessage(say(undefined, "k", { taskId }))).artifacts.map(valuesIn)).toEqual([["Ada of k"]]);
  });

  test("an endless stream is stopped at its bound", async () => {
    const { client, manager } = await setUp();
    const { id } = await client.sendMessage(say("flood", "x", { configuration: { returnImmediately: true } }));
    expect((await failure(manager.task(id).result())).message).toMatch(/at most 100000 items/);
  });

  test("a list is newest first, filtered and paged", async () => {
    const { client } = await setUp();
    const ids = [];
    for (const contextId of ["a", "b", "a"])
      ids.unshift((await client.sendMessage(say("report", "x", { contextId }))).id);
    const asking = await client.sendMessage(say("interview", "x"));
    const list = (query) => client.listTasks(ListTasksRequest.fromJSON(query));
    const idsOf = ({ tasks }) => tasks.map(({ id }) => id);
    const first = await list({ pageSize: 3 });
    const second = await list({ pageSize: 3, pageToken: first.nextPageToken, includeArtifacts: true });
    expect([...idsOf(first), ...idsOf(second)]).toEqual([asking.id, ...ids]);
    expect([first.totalSize, second.nextPageToken]).toEqual([4, ""]);
    expect([first.tasks[1].artifacts.length, second.tasks[0].artifacts.length]).toEqual([0, 2]);
    expect(idsOf(await list({ contextId: "a" }))).toEqual([ids[0], ids[2]]);
    expect(idsOf(await list({ status: "TASK_STATE_INPUT_REQUIRED" }))).toEqual([asking.id]);
    expect(idsOf(await list({ statusTimestampAfter: asking.status.timestamp }))).toEqual([asking.id]);
    for (const query of [{ pageSize: 101 }, { pageToken: "x" }, { statusTimestampAfter: "x" }, { historyLength: -1 }]) {
      expect(await codeOf(list(query))).toBe(-32602);
    }
  });
});

describe("two gateways", () => {
  test("carry one conversation, and a message sent to both counts once", async () => {
    const { client: one, desk } = await setUp();
    const { client: two } = await open();
    const report = say("report", "once");
    const [a, b] = await Promise.all([one.sendMessage(report), two.sendMessage(report)]);
    expect(a).toEqual(b);
    expect(await desk.seen()).toEqual(["report once"]);

    const { id: taskId } = await one.sendMessage(say("interview", "Hello"));
    const subscription = two.resubscribeTask({ id: taskId });
    expect(stateOf((await subscription.next()).value.payload.value)).toBe("INPUT_REQUIRED");
    expect(await codeOf(two.sendMessage(say(undefined, "x", { taskId, contextId: "other" })))).toBe(-32602);
    const name = say(undefined, "Ada", { taskId });
    expect(await outlines(two.sendMessageStream(name))).toEqual(["task WORKING", "AUTH_REQUIRED Key?"]);
    expect(stateOf(await one.sendMessage(name))).toBe("AUTH_REQUIRED");
    const done = await one.sendMessage(say(undefined, "k", { taskId }));
    expect(done.history.flatMap(valuesIn)).toEqual(["Hello", "Name?", "Ada", "Key?", "k"]);
    expect(await two.getTask({ id: taskId })).toEqual(done);
    expect((await two.getTask({ id: taskId, historyLength: 2 })).history.flatMap(valuesIn)).toEqual(["Key?", "k"]);
    expect((await two.getTask({ id: taskId, historyLength: 0 })).history).toEqual([]);
    expect(await outlines(subscription)).toEqual([
      "WORKING",
      "AUTH_REQUIRED Key?",
      "WORKING",
      "artifact Ada of k",
      "COMPLETED",
    ]);
  });

  test("a reply that is sent to both at once answers one question", async () => {
    const clients = [(await setUp()).client, (await open()).client];
    for (let round = 0; round < 10; round++) {
      const { id: taskId } = await clients[0].sendMessage(say("interview", "Hello"));
      const name = say(undefined, "Ada", { taskId });
      const answers = await Promise.all([...clients, ...clients].map((client) => client.sendMessage(name)));
      for (const task of [...answers, await clients[1].getTask({ id: taskId })]) {
        expect([stateOf(task), ...task.history.flatMap(valuesIn)].join()).toBe("AUTH_REQUIRED,Hello,Name?,Ada,Key?");
      }
    }
  });

  test("one cancels a stream that the other reads, and a gateway that closes fails its streams", async () => {
    const { client: one, desk, gateway } = await setUp();
    const { client: two } = await open();
    const start = async () => {
      const { id } = await one.sendMessage(say("drip", "x", { configuration: { returnImmediately: true } }));
      await expect.poll(async () => (await two.getTask({ id })).artifacts.length).toBe(1);
      return { id };
    };
    expect(stateOf(await two.cancelTask(await start()))).toBe("CANCELED");
    await expect.poll(desk.seen).toEqual(["drip ended"]);
    const cut = await start();
    await gateway.close();
    expect(stateOf(await two.getTask(cut))).toBe("FAILED");
  });

  test("share push settings, and one goes on posting when the other is gone", async () => {
    const [kept, dropped] = [await startReceiver(world), await startReceiver(world)];
    const { client: one, manager } = await setUp({ connect: { webhooks } });
    const { client: two } = await open({ connect: { webhooks } });
    const authentication = { scheme: "Bearer", credentials: "c" };
    const configuration = { taskPushNotificationConfig: { id: "kept", url: kept.url, token: "t", authentication } };
    const { id: taskId } = await one.sendMessage(say("interview", "x", { configuration }));
    const { id } = await one.createTaskPushNotificationConfig(pushTo(dropped.url, { taskId }));
    await expect.poll(() => kept.taken.length + dropped.taken.length).toBe(6);
    expect((await two.listTaskPushNotificationConfig({ taskId })).configs).toHaveLength(2);
    expect((await two.getTaskPushNotificationConfig({ taskId, id })).url).toBe(dropped.url);
    await two.deleteTaskPushNotificationConfig({ taskId, id });
    expect(await codeOf(one.getTaskPushNotificationConfig({ taskId, id }))).toBe(-32001);
    await two.sendMessage(say(undefined, "Ada", { taskId }));
    await expect.poll(() => kept.taken.length).toBe(5);
    await manager.close();
    await two.cancelTask({ id: taskId });
    await expect
      .poll(() => [...new Set(kept.taken.map(outline))].join())
      .toMatch(/^SUBMITTED,WORKING,INPUT_REQUIRED Name\?,AUTH_REQUIRED Key\?,CANCELED /);
    expect(dropped.taken).toHaveLength(3);
    expect(kept.posts.at(-1).headers).toMatchObject({
      "content-type": "application/a2a+json",
      "x-a2a-notification-token": "t",
      authorization: "Bearer c",
    });
  });
});

describe("admitting requests", () => {
  const tokens = { ada: "a".repeat(16), bob: "b".repeat(16) };
  const as = (name) => ({ serviceParameters: { authorization: `Bearer ${tokens[name]}` } });

  test("needs a token, and keeps each caller to its own tasks at its own agent", async () => {
    const { client, gateway } = await setUp({ tokens });
    expect(Object.keys((await client.getAgentCard()).securitySchemes)).toEqual(["bearer"]);
    for (const headers of [{}, { authorization: "Bearer wrong" }]) {
      const { status, headers: answered } = await post(gateway.url, { method: "ListTasks" }, headers);
      expect([status, answered.get("www-authenticate")]).toEqual([401, "Bearer"]);
    }
    expect(valuesIn(await client.sendMessage(say("whole", "x"), as("ada")))[0].caller).toBe("ada");
    const message = say("interview", "x");
    const { id } = await client.sendMessage(message, as("ada"));
    const other = await clientOf(gateway.urlOf("other/one"));
    for (const [stranger, options] of [
      [client, as("bob")],
      [other, as("ada")],
    ]) {
      const tries = [
        stranger.getTask({ id }, options),
        stranger.cancelTask({ id }, options),
        outlines(stranger.resubscribeTask({ id }, options)),
        stranger.sendMessage(say(undefined, "x", { taskId: id }), options),
        stranger.createTaskPushNotificationConfig(pushTo(gateway.url, { taskId: id }), options),
        stranger.listTaskPushNotificationConfig({ taskId: id }, options),
        stranger.getTaskPushNotificationConfig({ taskId: id, id: "x" }, options),
        stranger.deleteTaskPushNotificationConfig({ taskId: id, id: "x" }, options),
      ];
      expect(await Promise.all(tries.map(codeOf))).toEqual(tries.map(() => -32001));
      expect((await stranger.listTasks(ListTasksRequest.fromJSON({}), options)).totalSize).toBe(0);
      expect((await stranger.sendMessage(message, options)).id).not.toBe(id);
    }
    expect(stateOf(await client.getTask({ id }, as("ada")))).toBe("INPUT_REQUIRED");
  });

  test("takes the operator's own authentication", async () => {
    const { client, gateway } = await setUp({ authenticate: async ({ headers }) => headers["x-user"] });
    expect((await post(gateway.url, { method: "ListTasks" })).status).toBe(401);
    const answer = await client.sendMessage(say("whole", "x"), { serviceParameters: { "x-user": "eve" } });
    expect(valuesIn(answer)[0].caller).toBe("eve");
  });

  test("lets nobody in while the operator's authentication fails, and does not say why", async () => {
    const { gateway } = await setUp({ authenticate: () => Promise.reject(new Error("The directory is down")) });
    const answer = await post(gateway.url, { method: "ListTasks" });
    expect([answer.status, await answer.text()]).toEqual([503, expect.not.stringContaining("directory")]);
  });

  test("refuses to start when it would be open to others, or its options are wrong", async () => {
    const { manager, desk, gateway } = await setUp();
    const agents = { desk };
    for (const [options, message] of [
      [{ agents, host: "0.0.0.0" }, /must authenticate/],
      [{ agents, host: "" }, /must authenticate/],
      [{ agents, url: "https://agents.example/" }, /must authenticate/],
      [{ agents, tokens: { ada: "short" } }, /16 or more/],
      [{ agents, tokens: { ada: tokens.ada, bob: tokens.ada } }, /of its own/],
      [{ agents, port: gateway.port }, /another port/],
      [{ agents, authenticate: "yes" }, /must be a function/],
      [{ agents: { desk: { agent: desk, card: { title: "Desk" } } } }, /no option "title"/],
      [{ agents: [desk] }, /agents by name/],
      [{ agents: { desk: "desk" } }, /Expected a handle/],
      [{ agents: { desk: { agent: desk, skills: ["ad"] } } }, /no action "ad"/],
    ]) {
      expect((await failure(startGateway(manager, options))).message).toMatch(message);
    }
  });

  test("limits the body, declared or not, and without tokens answers only to a loopback name", async () => {
    const { gateway } = await setUp({ maxBodyBytes: 1000 });
    expect((await post(gateway.url, " ".repeat(1001))).status).toBe(413);
    const chunked = request(gateway.url, { method: "POST", headers: { "content-type": "application/json" } });
    chunked.on("error", () => {}).write(" ".repeat(1001));
    expect((await once(chunked, "response"))[0].statusCode).toBe(413);
    chunked.destroy();
    const [renamed] = await once(get(gateway.url, { headers: { host: "rebound.example" } }), "response");
    expect(renamed.resume().statusCode).toBe(403);
    expect((await fetch(`${gateway.url}%zz`)).status).toBe(404);
    expect((await fetch(gateway.url)).status).toBe(405);
  });

  test("with no origins, answers a page that a proxy serves, but gives no page leave to call by itself", async () => {
    const { gateway } = await setUp();
    const listed = await open({ origins: ["https://app.example"] });
    const list = { method: "ListTasks", params: {} };
    const origin = "https://shop.example";
    expect(await (await post(gateway.url, list, { origin })).json()).toHaveProperty("result");
    const asking = { origin, "access-control-request-method": "POST" };
    const preflight = await fetch(gateway.url, { method: "OPTIONS", headers: asking });
    expect([preflight.status, preflight.headers.has("access-control-allow-origin")]).toEqual([405, false]);
    expect((await post(listed.gateway.url, list, { origin })).status).toBe(403);
  });

  test("starts no task for a push address that the gateway does not allow", async () => {
    const receiver = await startReceiver(world);
    const { client, desk } = await setUp();
    const configuration = { taskPushNotificationConfig: { url: receiver.url } };
    expect(await codeOf(client.sendMessage(say("report", "x", { configuration })))).toBe(-32602);
    expect([await desk.seen(), receiver.connections]).toEqual([[], 0]);
  });

  test("answers bad requests with the protocol's codes", async () => {
    const { gateway } = await setUp({ exposure: { card: { defaultInputModes: ["text/*", "application/json"] } } });
    const send = (...args) => ({ method: "SendMessage", params: SendMessageRequest.toJSON(say(...args)) });
    const deep = "[".repeat(100_000) + "]".repeat(100_000);
    for (const [code, body, headers] of [
      [-32700, "{"],
      [-32600, "null"],
      [-32600, "[]"],
      [-32600, { method: "GetTask", id: {} }],
      [-32601, { method: "message/send" }],
      [-32602, { method: "GetTask" }],
      [-32602, { method: "SendStreamingMessage" }],
      [-32602, { method: "SendMessage", params: { message: { parts: [null] } } }],
      [-32602, { method: "SendStreamingMessage", params: { message: { parts: [null] } } }],
      ...[
        { text: {} },
        { text: "a", data: 1 },
        { raw: "!" },
        { raw: "A" },
        { raw: "AA==AA" },
        { url: 7 },
        { text: "a", media_type: 1 },
      ].map((part) => [
        -32602,
        { method: "SendMessage", params: { message: { ...send("run", "x").params.message, parts: [part] } } },
      ]),
      [
        -32602,
        { ...send("run", "x"), params: { ...send("run", "x").params, configuration: { returnImmediately: "no" } } },
      ],
      [-32602, send("run", [])],
      [-32602, send("run", [{ filename: "a" }])],
      [-32602, send("run", "x", { role: "ROLE_AGENT" })],
      [-32602, send("run", "x", { messageId: "" })],
      [-32602, send("add", "two")],
      [
        -32602,
        { method: "SendMessage", params: { message: { ...send("run", "x").params.message, extensions: [{}] } } },
      ],
      [-32602, JSON.stringify({ jsonrpc: "2.0", ...send("run", [{ data: 7 }]) }).replace(":7}", `:${deep}}`)],
      [-32603, send("boom", "x")],
      [-32001, { method: "GetTask", params: { id: "*" } }],
      [-32004, { method: "GetExtendedAgentCard" }],
      [-32005, send("run", [{ raw: "AA==", mediaType: "image/png" }])],
      [-32005, send("run", "x"), { "content-type": "text/plain" }],
      [-32009, send("run", "x"), { "a2a-version": "0.3" }],
      [-32009, send("run", "x"), { "a2a-version": "2.0" }],
    ]) {
      const { error } = await (await post(gateway.url, body, headers)).json();
      expect([body, error.code]).toEqual([body, code]);
      expect(JSON.stringify(error)).not.toMatch(/\.js/);
    }
  });
});

test("an incoming traceparent is the parent of the request, the call and the task", async () => {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  const { client } = await setUp();
  const [traceId, spanId] = ["1".repeat(32), "2".repeat(16)];
  const serviceParameters = { traceparent: `00-${traceId}-${spanId}-01` };
  const { id } = await client.sendMessage(say("report", "x"), { serviceParameters });
  await failure(client.getTask({ id: "none" }));
  const named = (name) => telemetry.spans().find((span) => span.name === name);
  await expect.poll(() => named("task Desk/report")?.spanContext().traceId).toBe(traceId);
  expect(named("A2A/SendMessage").parentSpanContext).toMatchObject({ traceId, spanId });
  expect(named("A2A/SendMessage").attributes).toMatchObject({ "lyceum.task.id": id, "lyceum.a2a.agent": "desk" });
  expect(named("A2A/GetTask").attributes["error.type"]).toBe("TaskNotFoundError");
  expect(named("A2A/GetTask").parentSpanContext).toBeUndefined();
});
