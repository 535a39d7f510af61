import { describe, expect, onTestFinished, test } from "vitest";
import { collectors } from "./fixtures/collectors.js";
import { at, call, EPOCH, log, order, send, span, traceId } from "./fixtures/records.js";

const start = collectors(onTestFinished);
const numbers = (traces) => traces.map(({ id }) => Number.parseInt(id, 16));
const text = (key, stringValue) => ({ key, value: { stringValue } });

describe("an unfinished trace", () => {
  /** An order that began `age` ago and hangs. Only the one call that it has finished has arrived. */
  function hung(trace, age, parentName = "Shop/order") {
    const from = Date.now() - EPOCH - age;
    const times = { from, to: from + 13, served: [from + 1, from + 12] };
    const records = call({ trace, id: 3, parent: 2, name: "Stock/reserve", source: "shop", ...times });
    if (parentName) records[0].span.attributes.push(text("lyceum.call.parent_name", parentName));
    return records;
  }

  test("is listed under its own name and age, until its root comes", async () => {
    const collector = await start([...hung(2, 9000), ...order()]);
    const [slowest] = collector.traces({ order: "slowest" });
    expect(slowest).toMatchObject({ name: "Shop/order", unfinished: true });
    expect(slowest.age).toBeGreaterThanOrEqual(9000);
    for (const query of [{ unfinished: true }, { minDuration: 5000 }, { action: "shop/order" }]) {
      expect(numbers(collector.traces(query))).toEqual([2]);
    }
    expect(collector.report()).toMatch(/○ Shop\/order .*\n {2}unfinished after [\d.]+ s/);

    await send(collector, [span({ trace: 2, id: 2, name: "Shop/order" })]);
    expect(collector.traces({ unfinished: true })).toEqual([]);
    expect(collector.trace(traceId(2))).not.toHaveProperty("age");
  });

  test("is never named after a call that its agent finished", async () => {
    expect((await start(hung(1, 100, null))).traces()).toMatchObject([{ name: "(work of shop)", unfinished: true }]);
  });

  test("is counted and drawn in a summary of many", async () => {
    const collector = await start(Array.from({ length: 12 }, (_, n) => hung(n + 1, 20_000 + n)).flat());
    expect(collector.report()).toMatch(/Shop\/order +12 +[\d.]+ s .*\n○ Shop\/order: 12 unfinished, the oldest after/);
    expect(collector.report()).toContain("Unfinished (3 of 12)");
  });

  test("is not one whose caller only exports elsewhere", async () => {
    const [, served] = call({ id: 1, to: 10, served: [1, 9] });
    const [summary] = (await start([served])).traces();
    expect([summary.name, summary.unfinished]).toEqual(["Counter/add", undefined]);
  });
});

test.each(["one", "two"])("lists and sorts by corrected times, with a wrong clock on host %s", async (host) => {
  const agent = at("agent", 2, host);
  const collector = await start([
    ...call({ trace: 1, id: 1, from: 100, to: 110, served: [-4899, -4891], agent }),
    ...call({ trace: 2, id: 1, from: 50, to: 80, served: [51, 79] }),
    ...call({ trace: 3, id: 1, from: 0, to: 1, served: [10, 20], oneWay: true, agent }),
  ]);
  expect(collector.traces().map(({ start, duration }) => [start - EPOCH, duration])).toEqual([
    [100, 10],
    [50, 30],
    [0, 20],
  ]);
  expect(numbers(collector.traces({ order: "slowest", limit: 2 }))).toEqual([2, 3]);
  expect(collector.traces({ minDuration: 1000 })).toEqual([]);
});

test.each([
  ["ISSUER said", [1]],
  ["sku=a-17", [1]],
  ["insufficient reserve", [1]],
  ['"größe"', [2]],
  ["sku=b-4", []],
])("finds traces by %s in their log records", async (words, found) => {
  const collector = await start([...order(), log({ trace: 2, span: 1, message: 'no "Größe" given' })]);
  expect(numbers(collector.traces({ text: words }))).toEqual(found);
});

test.each([
  [
    "    at parse (/app/node_modules/card/index.js:3:9)\n    at Billing.charge (file:///app/billing.js:12:7)",
    "Billing.charge (billing.js:12)",
  ],
  ["    at node:fs:1:1\n    at C:\\app\\billing.ts:40:2", "billing.ts:40"],
  ['  File "/app/main.py", line 3, in run\n  File "/app/billing.py", line 8, in charge', "charge (billing.py:8)"],
])("the timeline says once where an error was thrown (%#)", async (frames, place) => {
  const error = ["CardError", "declined"];
  const records = [
    ...call({ id: 1, to: 10, served: [1, 9], error }),
    ...call({ id: 3, parent: 2, name: "Billing/charge", from: 2, to: 8, served: [3, 7], error }),
  ];
  for (const { span } of [records[1], records[3]]) {
    const attributes = [text("exception.stacktrace", `CardError: declined\n${frames}`)];
    span.events = [{ name: "exception", timeUnixNano: span.endTimeUnixNano, attributes }];
  }
  const report = (await start(records)).report();
  expect(report.match(/thrown at .*/g)).toEqual([`thrown at ${place}`]);
  expect(report).toMatch(/Billing\/charge.*thrown at/s);
});

test("the timeline blames no library for an error that Lyceum threw", async () => {
  const records = call({ id: 1, to: 10, served: [1, 9], error: ["LyceumError", "refused"] });
  const frames = ["lyceum/dist/src/agent/schema.js:9:1", "ai/index.js:3:9"].map(
    (at) => `    at /app/node_modules/${at}`,
  );
  const attributes = [text("exception.stacktrace", ["LyceumError: refused", ...frames].join("\n"))];
  records[1].span.events = [{ name: "exception", timeUnixNano: records[1].span.endTimeUnixNano, attributes }];
  expect((await start(records)).report()).not.toContain("thrown at");
});

test("the timeline shows models and tokens, and counts each token once for its agent", async () => {
  const usage = (model, input, output) => ({
    "gen_ai.request.model": model,
    "gen_ai.usage.input_tokens": input,
    "gen_ai.usage.output_tokens": output,
  });
  const report = (
    await start([
      ...call({ id: 1, name: "Chat/say", to: 100, served: [1, 99] }),
      span({ id: 3, parent: 2, name: "invoke_agent", from: 2, to: 98, fields: usage("large", 3000, 50) }),
      span({ id: 4, parent: 3, name: "chat", from: 3, fields: usage("large", 1000, 20) }),
      span({ id: 5, parent: 3, name: "chat", from: 50, fields: usage("large", 2000, 30) }),
      ...call({ id: 6, parent: 3, name: "Search/find", from: 10, to: 40, served: [11, 39] }),
      span({ id: 8, parent: 7, from: 12, fields: { "llm.model_name": "small", "llm.token_count.prompt": 7 } }),
    ])
  ).report({ width: 120 });
  expect(report).toContain("3,007 tokens in, 50 out · chat-1: 3,000 tokens in, 50 out · search-1: 7 tokens in, 0 out");
  expect(report).toContain("large · 1,000 tokens in, 20 out");
});

test("tokens count where a library gives only a total, beside those of a model that its tool uses", async () => {
  const usage = (input) => ({ "gen_ai.usage.input_tokens": input });
  const records = [
    span({ id: 1, name: "invoke_agent", to: 100, fields: usage(300) }),
    span({ id: 2, parent: 1, from: 2, to: 50, fields: { "gen_ai.operation.name": "execute_tool" } }),
    span({ id: 3, parent: 2, name: "chat", from: 3, to: 40, fields: usage(20) }),
  ];
  expect((await start(records)).report()).toContain("320 tokens in, 0 out");
});

test("a call's row shows the model and the tokens that its action noted on its own span", async () => {
  const records = call({ id: 1, to: 10, served: [1, 9] });
  records[1].span.attributes.push(text("gen_ai.request.model", "large"), text("gen_ai.usage.output_tokens", "9"));
  expect((await start(records)).report()).toContain("large · 0 tokens in, 9 out");
});
