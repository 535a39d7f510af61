import { once } from "node:events";
import { Agent, action, currentCall, state, task } from "lyceum";
import { captureTelemetry, localHandle } from "lyceum/testing";
import { toolsOf } from "lyceum/tools";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { z as zod3 } from "zod/v3";
import { withSettings } from "../../dist/src/handle/handle-proxy.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const aborted = (signal) => signal.aborted || once(signal, "abort");

class Lab extends Agent {
  static description = "Runs experiments.";
  total = state(0);
  /** The signals of the calls and the ids of the tasks that wait. */
  static waiting = [];

  add = action({ description: "Adds to the total", input: [z.number()] }, (amount) => (this.total.value += amount));
  order = action({ input: [z.object({ item: z.string(), password: z.string().optional() })] }, ({ item }) => {
    if (item === "gold") throw new RangeError("No gold");
    return { item, at: new Date(0), count: 2n, sizes: new Set([1]), bytes: new Uint8Array([1]), lab: this.self() };
  });
  repeat = action({ input: [z.number()] }, (times) => (times > 0 ? "x".repeat(times) : undefined));
  wait = action({ input: [] }, () => Lab.waiting.push(currentCall().signal) && aborted(currentCall().signal));
  count = action({ input: [z.number().optional()] }, async function* (last = Number.POSITIVE_INFINITY) {
    for (let number = 1; number <= last; number++) yield number;
  });
  survey = task({ input: [] }, async (job) => [await job.ask("Name?"), await job.ask("Age?")]);
  grow = task({ input: [] }, (job) => Lab.waiting.push(job.id) && aborted(job.signal));
  draw = task({ input: [] }, (job) => job.artifact("a plot"));
  refuse = task({ input: [] }, (job) => job.reject("Too risky"));
  route = action({ input: [] }, () => this.draw());
  internal = action(() => "no tool");
}

const byName = async (handles, options) =>
  Object.fromEntries((await toolsOf(handles, options)).map((tool) => [tool.name.replace("Lab_", ""), tool]));

async function start(options) {
  Lab.waiting = [];
  const manager = await world.connect();
  const lab = await manager.launch(Lab);
  return { manager, lab, tools: await byName(lab, options) };
}

const nextWaiting = () => vi.waitUntil(() => Lab.waiting.shift(), { timeout: 30_000, interval: 5 });

test("takes a handle, a list, handles by name and promises of them, and keyed agents and groups too", async () => {
  const { manager, lab } = await start();
  await manager.serve(Lab);
  const [first, second] = ["first", "second"].map((key) => manager.get(Lab, key));
  const adders = async (handles) => (await toolsOf(handles)).filter(({ name }) => name.endsWith("_add"));
  const names = async (handles) => (await adders(handles)).map(({ name }) => name);
  for (const handles of [
    lab,
    [lab, lab],
    new Set([lab]),
    manager.discover({ type: "Lab" }),
    manager.find({ type: "Lab" }),
  ]) {
    expect(await names(handles)).toEqual(["Lab_add"]);
  }
  expect(await names({ mine: first, yours: Promise.resolve(second) })).toEqual(["mine_add", "yours_add"]);
  expect(await names(new Map([["mine", first]]))).toEqual(["mine_add"]);
  expect(await toolsOf([])).toEqual([]);

  const [toFirst, toSecond] = await adders([first, second]);
  expect([toFirst.name, toSecond.name]).toEqual(["Lab_first_add", "Lab_second_add"]);
  await toFirst.execute({ amount: 5 });
  expect([await toSecond.execute({ amount: 1 }), await first.add(0)]).toEqual([1, 5]);
});

test("says what is wrong with its own arguments", async () => {
  const { manager, lab } = await start();
  for (const [args, message] of [
    [[], "takes a handle, an array"],
    [["lab"], "takes a handle, an array"],
    [[new Lab()], "It got something else"],
    [[{ lab: "lab" }], '"lab" is no handle'],
    [[lab, lab], "in one array"],
    [[lab, { answer: 1 }], 'no option "answer"'],
    [[lab, { onQuestion: true }], "must be a function"],
    [[lab.$with({ id: "once" })], "tool.execute(input, { id })"],
    [[manager.handle("nobody")], "nobody"],
  ]) {
    await expect(toolsOf(...args)).rejects.toThrow(message);
  }
});

describe("a tool", () => {
  test("is plain JSON with a description, and works through a local handle", async () => {
    const tools = await byName(localHandle(new Lab()));
    expect(JSON.parse(JSON.stringify(tools.add))).toEqual({
      name: "Lab_add",
      description: "Adds to the total",
      inputSchema: {
        type: "object",
        properties: { amount: { type: "number" } },
        required: ["amount"],
        additionalProperties: false,
      },
    });
    expect(tools.wait.description).toBe("Calls wait of the agent Lab. Runs experiments.");
    expect(tools).not.toHaveProperty("internal");
    expect(await tools.add.execute('{"amount":2}')).toBe(2);
    expect(await tools.count.execute({ last: 2 })).toEqual([1, 2]);
    expect(await tools.draw.execute("")).toEqual(["a plot"]);
  });

  test("gives what JSON can hold, and the beginning of what is too long", async () => {
    const { lab, tools } = await start({ maxResultLength: 200 });
    expect(await tools.order.execute({ item: "flask" })).toEqual({
      item: "flask",
      at: "1970-01-01T00:00:00.000Z",
      count: "2",
      sizes: [1],
      bytes: "AQ==",
      lab: { $handle: lab.$id },
    });
    expect(await tools.repeat.execute({ times: 0 })).toBe(null);
    const long = await tools.repeat.execute({ times: 999 });
    expect(long).toEqual({ truncated: expect.stringContaining("succeeded"), text: "x".repeat(200) });
    const endless = await tools.count.execute();
    expect(endless).toEqual({ truncated: expect.any(String), items: Array.from({ length: 69 }, (_, at) => at + 1) });
  });

  test("fails in words that let a model correct itself", async () => {
    const { tools } = await start();
    for (const [tool, input, message] of [
      ["add", { amount: "2" }, /^Lab_add refused its input. amount: .*expected number/],
      ["order", {}, /^Lab_order refused its input. item: /],
      ["add", { amout: 2 }, 'Lab_add has no argument "amout". It takes: amount.'],
      ["add", [2], "must be one object"],
      ["add", '{"amount":', "not valid JSON"],
      ["order", { item: "gold" }, "No gold"],
      ["refuse", {}, "Too risky"],
    ]) {
      await expect(tools[tool].execute(input)).rejects.toThrow(message);
    }
  });

  test("runs once for each id", async () => {
    const { tools } = await start();
    const add = (id) => tools.add.execute({ amount: 1 }, { id });
    expect([await add("a"), await add("a"), await add("b"), await add()]).toEqual([1, 1, 2, 3]);
  });

  test.each(["signal", "abortSignal", "the handle's signal"])("is cancelled by %s, with its task", async (how) => {
    const { manager, lab } = await start();
    const cancel = async (name) => {
      const controller = new AbortController();
      const tools = await byName(how.includes("handle") ? lab.$with({ signal: controller.signal }) : lab);
      const options = { abortSignal: new AbortController().signal, [how]: controller.signal };
      const failed = failure(tools[name].execute({}, options));
      const waiting = await nextWaiting();
      controller.abort();
      expect(await failed).toMatchObject({ code: "CANCELLED" });
      await expect(tools.add.execute({ amount: 1 }, options)).rejects.toMatchObject({ code: "CANCELLED" });
      return waiting;
    };
    await aborted(await cancel("wait"));
    await expect(manager.task(await cancel("grow")).result()).rejects.toThrow("canceled");
    expect(await lab.add(0)).toBe(0);
  });
});

describe("the tool of a task", () => {
  test("waits for its end, also if a plain action started it", async () => {
    expect(await (await start()).tools.route.execute()).toEqual(["a plot"]);
  });

  test("gives its question, and after the replies its result to a repeat of the call", async () => {
    const { manager, tools } = await start();
    const call = () => tools.survey.execute({}, { id: "survey" });
    const asked = await call();
    expect(asked).toEqual({ taskId: expect.any(String), state: "input-required", question: "Name?" });
    await manager.task(asked.taskId).reply("Ada");
    expect(await call()).toEqual({ ...asked, question: "Age?" });
    await manager.task(asked.taskId).reply(36);
    expect(await call()).toEqual(["Ada", 36]);
  });

  test("has onQuestion answer, and cancels the task if that throws", async () => {
    const { manager, lab, tools } = await start({ onQuestion: async (question, { tool }) => `${tool}: ${question}` });
    expect(await tools.survey.execute()).toEqual(["Lab_survey: Name?", "Lab_survey: Age?"]);
    const onQuestion = (_, { taskId }) => Promise.reject(new Error(taskId));
    const { message: id } = await failure((await byName(lab, { onQuestion })).survey.execute());
    await expect(manager.task(id).result()).rejects.toThrow("canceled");
  });

  test("is started in the name of the action that calls it, and once for a request that is sent again", async () => {
    class Desk extends Agent {
      file = task({ input: [z.string().transform(() => currentCall().source)] }, (job, source) => [source, job.id]);
    }
    class Clerk extends Agent {
      work = action(async (desk) => (await toolsOf(desk))[0].execute({ source: "" }));
    }
    const manager = await world.connect();
    const [desk, clerk] = await Promise.all([manager.launch(Desk), manager.launch(Clerk)]);
    const request = () => withSettings(clerk, { taskId: "request-1" }).work(desk);
    const first = await request();
    expect(first[0]).toBe(clerk.$id);
    expect(await request()).toEqual(first);
  });

  test("ends with the handle's timeout", async () => {
    const { grow } = await byName(localHandle(new Lab()).$with({ timeout: 50 }));
    await expect(grow.execute()).rejects.toMatchObject({ code: "TIMEOUT" });
  });

  test("outlasts a restart of the durable task that waits for it, but not its cancel", async () => {
    const { manager, tools } = await start();
    let runs = 0;
    class Planner extends Agent {
      plan = task({ durable: true }, (job) =>
        job.step("grow", () => ++runs && tools.grow.execute({}, { id: job.id, signal: job.signal })),
      );
    }
    const launch = () => manager.launch(Planner, { id: "planner", shutdownGrace: 10 });
    const planner = await launch();
    const planning = await planner.plan();
    const growing = manager.task(await nextWaiting());
    await planner.$shutdown();
    await launch();
    await expect.poll(() => runs).toBe(2);
    expect([(await growing.status()).state, Lab.waiting]).toEqual(["working", []]);
    await planning.cancel();
    await expect(growing.result()).rejects.toThrow("canceled");
  });
});

describe("telemetry", () => {
  async function record(options) {
    const telemetry = captureTelemetry(options);
    onTestFinished(() => telemetry.stop());
    const { tools } = await start();
    await tools.order.execute({ item: "flask", password: "hunter2" }, { toolCallId: "call_1" });
    const span = telemetry.spans().find(({ name }) => name === "execute_tool Lab_order");
    return { telemetry, tools, span };
  }

  test("follows the GenAI conventions, with no content", async () => {
    const { telemetry, tools, span } = await record();
    expect(span.attributes).toEqual({
      "gen_ai.operation.name": "execute_tool",
      "gen_ai.tool.name": "Lab_order",
      "gen_ai.tool.type": "function",
      "gen_ai.tool.description": tools.order.description,
      "gen_ai.tool.call.id": "call_1",
    });
    const below = telemetry.spans().filter((each) => each.parentSpanContext?.spanId === span.spanContext().spanId);
    expect(below.map(({ name }) => name)).toEqual(["Lab/order"]);

    await failure(tools.order.execute({ item: "gold" }));
    expect(telemetry.spans().at(-1)).toMatchObject({ status: { code: 2 }, attributes: { "error.type": "RangeError" } });
    const metrics = await telemetry.metrics();
    const { dataPoints } = metrics.find(({ descriptor }) => descriptor.name === "gen_ai.execute_tool.duration");
    expect(dataPoints.map(({ attributes }) => attributes["error.type"])).toEqual([undefined, "RangeError"]);
  });

  test.each([
    ["the capture option", { capture: true }, ""],
    ["the standard variable", {}, "SPAN_ONLY"],
  ])("has content, without secrets, when %s asks", async (_, options, variable) => {
    vi.stubEnv("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT", variable);
    onTestFinished(() => vi.unstubAllEnvs());
    const { attributes } = (await record(options)).span;
    expect(JSON.parse(attributes["gen_ai.tool.call.arguments"])).toEqual({ item: "flask", password: "[Redacted]" });
    expect(JSON.parse(attributes["gen_ai.tool.call.result"])).toMatchObject({ item: "flask" });
  });

  test("warns of an agent that gives no tools, and of an argument that is not described", async () => {
    const { telemetry } = await record();
    expect(await toolsOf(localHandle(new (Agent.from(() => 1))()))).toEqual([]);
    expect(telemetry.logs().at(-1)).toMatchObject({ severityText: "WARN", body: expect.stringContaining("`input`") });
    class Old extends Agent {
      run = action({ input: [zod3.string(), zod3.number().optional()] }, (text, times) => text.repeat(times));
    }
    const [{ inputSchema }] = await toolsOf(localHandle(new Old()));
    expect(inputSchema).toMatchObject({ properties: { text: {}, times: {} }, required: ["text"] });
    expect(telemetry.logs().at(-1)).toMatchObject({
      severityText: "WARN",
      attributes: { "gen_ai.tool.name": "Old_run" },
    });
    class Diary extends Agent {
      note = action({ input: [z.object({ due: z.date().describe("When") })] }, () => {});
    }
    await toolsOf(localHandle(new Diary()));
    expect(telemetry.logs().at(-1).attributes).toMatchObject({ "gen_ai.tool.name": "Diary_note" });
  });
});

test("a signal that is given in place of the options is refused, since it would cancel nothing", async () => {
  class Clock extends Agent {
    now = action({ input: [] }, () => 1);
  }
  const [tool] = await toolsOf(localHandle(new Clock()));
  await expect(tool.execute({}, AbortSignal.abort())).rejects.toThrow("execute(input, { signal })");
});
