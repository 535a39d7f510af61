import { fileURLToPath } from "node:url";
import { captureTelemetry, localHandle } from "lyceum/testing";
import { describe, expect, test } from "vitest";
import { Webhook } from "../../dist/src/tasks/webhook.js";
import { CLI, failure, useWorld } from "../support/world.js";
import { Worker } from "./fixtures/agents.js";
import { startReceiver } from "./fixtures/receiver.js";

const world = useWorld({ limits: { reconnectGrace: 300 } });
const webhooks = { allow: ["127.0.0.1"] };
const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}.js`, import.meta.url));

async function setUp(answer, launch) {
  const receiver = await startReceiver(world, answer);
  const manager = await world.connect({ webhooks });
  return { receiver, manager, url: receiver.url, worker: await manager.launch(Worker, launch) };
}

async function storedWebhooks() {
  const subjects_filter = `lyceum.${world.namespace}.registry.hook.>`;
  const subject = `$JS.API.STREAM.INFO.LYCEUM_${world.namespace}_REGISTRY`;
  const info = await (await world.nats()).request(subject, JSON.stringify({ subjects_filter }));
  return Object.keys(info.json().state.subjects ?? {}).length;
}

function capture() {
  const telemetry = captureTelemetry();
  world.after(() => telemetry.stop());
  return telemetry;
}

describe("notify", () => {
  test("posts every update in order from the first, and then forgets the webhook", async () => {
    const { receiver, worker, url } = await setUp();
    const task = await worker.steps(20);
    await task.result();
    await task.notify({ url, token: "s3cret" });
    await expect.poll(receiver.states).toContain("completed");
    expect(receiver.taken.map(({ index }) => index)).toEqual([...Array(24).keys()]);
    expect(receiver.taken[2]).toMatchObject({ task: task.id, state: "working", progress: { done: 1, total: 20 } });
    expect(receiver.taken.at(-1).result).toBe("done");
    expect(receiver.posts[0].headers.authorization).toBe("Bearer s3cret");
    await expect.poll(storedWebhooks).toBe(0);
  });

  test("retries with backoff in the task's trace, and keeps secrets out of telemetry", async () => {
    const telemetry = capture();
    const statuses = [204, 503, 429];
    const { receiver, worker, url } = await setUp(() => statuses.shift() ?? 204);
    await (await worker.steps(0)).notify({ url: `${url}?key=s3cret`, token: "s3cret" });
    await expect.poll(() => telemetry.spans().filter(({ name }) => name === "notify").length).toBe(6);
    const { posts } = receiver;
    expect(posts.map(({ body }) => body.index)).toEqual([0, 1, 1, 1, 2, 3]);
    expect(posts[2].at - posts[1].at).toBeGreaterThan(240);
    expect(posts[3].at - posts[2].at).toBeGreaterThan(490);
    const { traceId } = telemetry
      .spans()
      .find(({ name }) => name === "task Worker/steps")
      .spanContext();
    const sent = telemetry.spans().filter(({ name }) => name === "notify");
    expect(posts.map(({ headers }) => headers.traceparent)).toEqual(
      sent.map((span) => `00-${traceId}-${span.spanContext().spanId}-01`),
    );
    const recorded = [...telemetry.spans(), ...telemetry.logs()].map(({ attributes, body, events, status }) =>
      JSON.stringify([attributes, body, events, status]),
    );
    expect(recorded.join()).toContain("it answered 503");
    expect(recorded.join()).not.toContain("s3cret");
  });

  test("follows no redirect, and says that it gave up", async () => {
    const telemetry = capture();
    const elsewhere = await startReceiver(world);
    const { receiver, worker, url } = await setUp(
      (_, response) => response.setHeader("location", elsewhere.url) && 307,
    );
    await (await worker.steps(0)).notify({ url });
    await expect.poll(() => telemetry.logs().map(({ body }) => body)).toContain("A webhook gets no more updates");
    await expect.poll(storedWebhooks).toBe(0);
    expect([receiver.posts.length, elsewhere.connections]).toEqual([1, 0]);
  });

  test("goes on after the caller has exited, from a served agent that the environment allows", async () => {
    const receiver = await startReceiver(world);
    const env = { LYCEUM_WEBHOOK_ALLOW: "::1, 127.0.0.0/30" };
    await world.node([CLI, "serve", fixture("agents"), "--agent", "Worker", "--id", "w"], env).printed(/Serving/);
    const caller = world.node([fixture("client"), "start", "w", receiver.url]);
    expect(await caller.exited).toBe(0);
    await (await world.connect()).task(caller.output().trim()).reply("stop");
    await expect.poll(receiver.states).toEqual(["submitted", "working", "input-required", "working", "completed"]);
  });

  test("is taken over when the agent's process is killed, by a process that is allowed to post", async () => {
    const { receiver, worker, url } = await setUp(undefined, { executor: "process" });
    await (await world.connect()).launch(Worker);
    const task = await worker.chat();
    await task.notify({ url });
    await expect.poll(receiver.states).toContain("input-required");
    process.kill(await worker.pid(), "SIGKILL");
    await expect.poll(receiver.states).toContain("failed");
    expect(receiver.taken.at(-1).error.code).toBe("AGENT_LOST");
    // The last update before the death may not have been recorded as posted.
    expect(receiver.taken.map(({ index }) => index).join()).toMatch(/^0,1,2,(2,)?3$/);
  });

  test("posts the failure before a closing manager lets go", async () => {
    const { receiver, manager, worker, url } = await setUp();
    const task = await worker.chat();
    await Promise.all([task.notify({ url }), task.notify({ url })]);
    await manager.close();
    expect(receiver.states()).toEqual(["submitted", "working", "input-required", "failed"]);
  });

  test("posts from the caller once the agent is gone, and steps over what JSON can't hold", async () => {
    const { receiver, worker, url } = await setUp();
    const task = await worker.circular();
    await task.result();
    await worker.$terminate();
    await task.notify({ url });
    await expect.poll(receiver.states).toContain("completed");
    expect(receiver.taken[2].omitted).toMatch(/no JSON form/);
  });

  test("works through a local handle", async () => {
    const receiver = await startReceiver(world);
    await (await localHandle(new Worker(), { webhooks }).steps(0)).notify({ url: receiver.url });
    await expect.poll(receiver.states).toEqual(["submitted", "working", "working", "completed"]);
  });

  test("refuses bad options without repeating them", async () => {
    const { worker, url, manager } = await setUp();
    const task = await worker.chat();
    const withUser = url.replace("//", "//me:s3cret@");
    for (const options of [undefined, url, { url: "s3cret" }, { url: withUser }, { url, token: "s3cret\n" }]) {
      const error = await failure(task.notify(options));
      expect(error.code).toBe("INVALID_ARGUMENT");
      expect(error.stack).not.toContain("s3cret");
    }
    expect((await failure(manager.task("none").notify({ url }))).message).toMatch(/no task "none"/);
    expect((await failure(world.connect({ webhooks: { allow: ["localhost"] } }))).message).toMatch(/IP addresses/);
    for (let count = 0; count < 16; count++) await task.notify({ url: `${url}/${count}` });
    expect((await failure(task.notify({ url }))).code).toBe("OVERLOADED");
  });
});

// Every address here is one that the test itself listens on, so a broken guard would reach nothing else.
describe("the address guard", () => {
  const to = (address) => [{ address, family: 4 }];

  test("refuses loopback unless the agent's operator allows it, however it is spelt", async () => {
    const receiver = await startReceiver(world);
    const { id } = await (await (await world.connect()).launch(Worker)).chat();
    const task = (await world.connect({ webhooks })).task(id);
    for (const host of ["127.0.0.1", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]"]) {
      const error = await failure(task.notify({ url: `http://${host}:${receiver.port}/` }));
      expect(error.message).toMatch(/private, loopback or link-local.*LYCEUM_WEBHOOK_ALLOW/);
    }
    expect(receiver.connections).toBe(0);
  });

  test("checks a name again at each post, and connects to the address that it checked", async () => {
    const receiver = await startReceiver(world);
    let lookups = 0;
    const resolve = async () => ++lookups && to("127.0.0.1");
    const url = `http://localhost:${receiver.port}/`;
    const refused = new Webhook(url, { allow: [], resolve });
    expect((await failure(refused.post({}, "{}"))).code).toBe("INVALID_ARGUMENT");
    const allowed = new Webhook(url, { allow: ["::1/128", "127.0.0.0/8"], resolve });
    world.after(() => allowed.close());
    await allowed.check();
    expect(await allowed.post({}, "{}")).toBe(204);
    expect([lookups, receiver.connections]).toEqual([3, 1]);
  });

  test.runIf(process.platform === "linux")("refuses a name that moves to an address that is not allowed", async () => {
    const first = await startReceiver(world);
    const second = await startReceiver(world, undefined, { host: "127.0.0.2", port: first.port });
    const answers = [to("127.0.0.1"), to("127.0.0.1"), to("127.0.0.2"), [...to("127.0.0.1"), ...to("127.0.0.2")]];
    const webhook = new Webhook(`http://localhost:${first.port}/`, {
      ...webhooks,
      resolve: async () => answers.shift(),
    });
    world.after(() => webhook.close());
    await webhook.check();
    expect(await webhook.post({}, "{}")).toBe(204);
    expect((await failure(webhook.post({}, "{}"))).code).toBe("INVALID_ARGUMENT");
    expect((await failure(webhook.post({}, "{}"))).code).toBe("INVALID_ARGUMENT");
    expect([first.posts.length, second.connections]).toEqual([1, 0]);
  });

  test("gives up on a post that gets no answer", async () => {
    const receiver = await startReceiver(world, () => undefined);
    const error = await failure(new Webhook(receiver.url, { ...webhooks, timeout: 50 }).post({}, "{}"));
    expect(error.message).toBe("no answer within 50 ms");
  });
});
