import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { collectors } from "./fixtures/collectors.js";
import { at, call, EPOCH, log, order, send, span, spanId, traceId } from "./fixtures/records.js";

const start = collectors(onTestFinished);
const assembled = async (records) => (await start(records)).trace(traceId(1));
const spanOf = (trace, id) => trace.spans.find((each) => each.id === spanId(id));

test("splits each call into transit, mailbox, queue and action", async () => {
  const trace = await assembled(order());
  expect(trace).toMatchObject({ name: "Orders/place", start: EPOCH, duration: 100 });
  expect(
    trace.spans
      .filter((each) => each.call)
      .map(({ name, call }) => [name, call.transit, call.mailbox, call.queue, call.action]),
  ).toEqual([
    ["Orders/place", 4, 0, 0, 96],
    ["Stock/reserve", 4, 0, 10, 20],
    ["Stock/price", 4.5, 0, 0, 5],
    ["Billing/charge", 4, 24, 0, 22],
    ["Stock/release", 2, 0, 0, 5],
  ]);
});

test("a cold start is its own share of a call, taken out of the transit, the mailbox or the queue", async () => {
  const cold = (id, parent, from, to) =>
    span({ id, parent, name: "activate Counter", from, to, fields: { "lyceum.agent.id": "Counter/a" } });
  const collector = await start([
    span({ id: 1, to: 300 }),
    ...[...call({ id: 10, parent: 1, from: 0, to: 50, served: [42, 48] }), cold(12, 10, 1, 41)],
    ...[...call({ id: 20, parent: 1, from: 100, to: 150, served: [142, 148], mailbox: 40 }), cold(22, 20, 112, 142)],
    ...[...call({ id: 30, parent: 1, from: 200, to: 250, served: [212, 248], queue: 30 }), cold(32, 30, 202, 242)],
  ]);
  expect([10, 20, 30].map((id) => spanOf(collector.trace(traceId(1)), id).call)).toMatchObject([
    { transit: 4, start: 40, mailbox: 0, queue: 0, action: 6 },
    { transit: 4, start: 30, mailbox: 10, queue: 0, action: 6 },
    { transit: 4, start: 40, mailbox: 0, queue: 0, action: 6 },
  ]);
  expect(collector.report()).toMatch(/▪.*\n.*40.0 ms cold start/);
});

test("gives the same trace whatever the order, grouping and repetition of its records", async () => {
  const collector = await start(order());
  const { id: _, ...expected } = collector.trace(traceId(1));
  const indexes = order().map((_, index) => index);
  const deliveries = fc.tuple(
    fc.array(fc.shuffledSubarray(indexes), { maxLength: 3 }),
    fc.shuffledSubarray(indexes, { minLength: indexes.length }),
  );
  const plain = (trace) => JSON.stringify({ ...trace, id: 0 }).replace(/call-\d+-/g, "");
  let trace = 1;
  await fc.assert(
    fc.asyncProperty(deliveries, async ([some, all]) => {
      const records = order(++trace);
      for (const part of [...some, all])
        await send(
          collector,
          part.map((index) => records[index]),
        );
      expect(plain(collector.trace(traceId(trace)))).toBe(plain({ id: 0, ...expected }));
    }),
    { seed: 4, numRuns: 25 },
  );
});

test("keeps equal log records of one request, and drops them from a repeat", async () => {
  const twice = [1, 1, 0, 0].map((trace) => log({ trace, span: 1, message: "tick" }));
  const collector = await start(twice);
  await send(collector, twice);
  expect([collector.trace(traceId(1)).logs.length, collector.looseLogs().total]).toEqual([2, 2]);
});

test("marks the critical path, which covers the root exactly once", async () => {
  const trace = await assembled(order());
  expect(spanOf(trace, 4).critical).toEqual([[6, 36]]);
  expect(spanOf(trace, 6).critical).toEqual([]);
  expect(spanOf(trace, 10).critical).toEqual([]);
  expect(trace.spans.flatMap(({ critical }) => critical).reduce((sum, [from, to]) => sum + to - from, 0)).toBe(100);
});

test("takes a chain 10,000 deep, and spans that are their own ancestors", async () => {
  const chain = Array.from({ length: 10_000 }, (_, n) =>
    span({ id: n + 1, parent: n || undefined, from: n, to: 20_000 - n }),
  );
  const circle = [
    span({ trace: 2, id: 1, parent: 2 }),
    span({ trace: 2, id: 2, parent: 1 }),
    span({ trace: 2, id: 3, parent: 3 }),
  ];
  const collector = await start([...chain, ...circle]);
  expect(collector.trace(traceId(1)).spans.at(-1).depth).toBe(9999);
  expect(collector.trace(traceId(2)).spans.map(({ depth }) => depth)).toEqual([0, 1, 0]);
  expect(collector.report()).toMatch(/9,880 more rows/);
});

test("tells processes of one service apart", async () => {
  const places = [at("app", 1), at("app", 2), at("app", 2, "two"), at("db", 1)];
  const trace = await assembled(places.map((where, n) => span({ id: n + 1, from: n, where })));
  expect(trace.processes.map(({ label }) => label)).toEqual(["app:1", "app@one:2", "app@two", "db"]);
});

test("names a process alike in a trace that it has to itself", async () => {
  const trace = await assembled([span({ id: 1, where: at("app", 1) }), span({ trace: 2, id: 1, where: at("app", 2) })]);
  expect(trace.processes[0].label).toBe("app:1");
});

describe("clock skew", () => {
  const far = at("agent", 2, "two");

  test.each([5000, -5000, 3])("of %d ms is taken out of spans and log records", async (skew) => {
    const trace = await assembled([
      ...call({ id: 1, to: 10, served: [skew + 1, skew + 9], agent: far }),
      log({ span: 2, time: skew + 5, message: "half way", where: far }),
    ]);
    expect(trace).toMatchObject({
      start: EPOCH,
      duration: 10,
      processes: [{ skew: 0 }, { skew: -skew }],
      logs: [{ time: 5 }],
    });
    expect(spanOf(trace, 2).start).toBe(1);
  });

  test("is followed through a chain of hosts", async () => {
    const trace = await assembled([
      ...call({ id: 1, to: 10, served: [1001, 1009], agent: far }),
      ...call({
        id: 3,
        parent: 2,
        from: 1002,
        to: 1008,
        served: [-497, -493],
        caller: far,
        agent: at("db", 3, "three"),
      }),
    ]);
    expect(trace.spans.map(({ start }) => start)).toEqual([0, 1, 2, 3]);
  });

  test.each([
    ["a call that waited in the mailbox", { to: 1000, served: [990, 999], mailbox: 988 }],
    ["a late call that does not say why", { to: 1000, served: [990, 999] }],
    ["a one-way message handled much later", { to: 1, served: [990, 999], oneWay: true }],
    ["work that outlasted its caller's timeout", { to: 995, served: [990, 999], error: ["TIMEOUT", "too slow"] }],
  ])("is not seen in %s", async (_, times) => {
    expect(spanOf(await assembled(call({ id: 1, agent: far, ...times })), 2).start).toBe(990);
  });

  test("is not seen in a stream that its reader left early", async () => {
    const records = call({ id: 1, to: 10, served: [4, 12], agent: far });
    records[0].span.attributes.push({ key: "lyceum.stream.items", value: { intValue: 1 } });
    expect(spanOf(await assembled(records), 2).start).toBe(4);
  });

  test("leaves a mailbox wait in place when it is corrected", async () => {
    const trace = await assembled(call({ id: 1, to: 1000, served: [60_990, 60_999], mailbox: 989, agent: far }));
    expect(spanOf(trace, 2).start).toBe(990);
    expect(spanOf(trace, 1).call).toMatchObject({ transit: 2, mailbox: 989 });
  });

  test("moves queued work only as far as the other calls to its host show", async () => {
    const trace = await assembled([
      span({ id: 9, to: 20 }),
      ...call({ id: 1, parent: 9, to: 10, served: [-299, -291], agent: far }),
      ...call({ id: 3, parent: 9, from: 11, to: 12, served: [600, 610], oneWay: true, agent: at("other", 3, "two") }),
    ]);
    expect(spanOf(trace, 4).start).toBe(900);
  });
});

describe("a span that never arrived", () => {
  const agent = at("agent", 2);
  const lost = call({ id: 1, to: 3000, error: ["AGENT_LOST", "gone"] });
  const own = { "lyceum.agent.id": "counter-1" };

  test("is started and never finished under a call whose agent was lost", async () => {
    expect((await assembled(lost)).spans[1]).toMatchObject({
      status: "lost",
      kind: "server",
      name: "Counter/add",
      depth: 1,
    });
  });

  test.each([
    ["a log record of the agent", [log({ span: 2, time: 5, message: "adding", fields: own, where: agent })]],
    [
      "a call that the agent made",
      call({ id: 5, parent: 2, from: 5, to: 9, served: [6, 8], name: "Db/get", source: "counter-1", caller: agent }),
    ],
    [
      "a debug record of the call",
      [
        log({
          span: 2,
          time: 5,
          message: "",
          where: agent,
          fields: { "lyceum.call.id": "call-1-1", "lyceum.call.state": "execute_start" },
        }),
      ],
    ],
  ])("is joined to the lost call by %s", async (_, evidence) => {
    const trace = await assembled([...lost, ...evidence]);
    expect(trace.spans.filter(({ status }) => status === "lost" || status === "open")).toMatchObject([
      { id: spanId(2), parentId: spanId(1), status: "lost", start: 5, process: 1 },
    ]);
  });

  test.each([
    ["a log record of the agent", own],
    ["a debug record of the call", { ...own, "lyceum.call.id": "call-1-1", "lyceum.call.state": "execute_start" }],
  ])("is a lost try of a durable call that a later process answered, given %s", async (_, fields) => {
    const again = call({ id: 1, to: 900, served: [800, 890], mailbox: 795, agent: at("agent", 3) });
    const trace = await assembled([...again, log({ span: 7, time: 5, message: "adding", fields, where: agent })]);
    expect(trace.spans).toMatchObject([
      { id: spanId(1), status: "ok", call: { serverId: spanId(2), action: 90 } },
      { id: spanId(7), status: "lost", parentId: spanId(1), name: "Counter/add" },
      { id: spanId(2), status: "ok" },
    ]);
  });

  test("is not taken for a lost try while its process lives on", async () => {
    const mailed = call({ id: 1, to: 900, served: [800, 890], mailbox: 795, agent });
    const trace = await assembled([...mailed, log({ span: 7, time: 5, message: "", fields: own, where: agent })]);
    expect(spanOf(trace, 7)).toMatchObject({ status: "open", depth: 0 });
  });

  test("is not joined to a call to another agent", async () => {
    const trace = await assembled([
      ...lost,
      log({ span: 7, time: 5, message: "", fields: { "lyceum.agent.id": "other" } }),
    ]);
    expect(spanOf(trace, 7)).toMatchObject({ status: "open", depth: 0 });
  });

  test("is open while its call hangs, and gives way when it comes", async () => {
    const step = (id, state, where) =>
      log({
        span: id,
        time: id,
        message: state,
        where,
        fields: { "rpc.method": "Counter/add", "lyceum.call.id": "call-1-1", "lyceum.call.state": state },
      });
    const collector = await start([step(1, "start"), step(2, "execute_start", agent)]);
    const states = () => collector.trace(traceId(1)).spans.map(({ name, status, depth }) => [name, status, depth]);
    expect(states()).toEqual([
      ["Counter/add", "open", 0],
      ["Counter/add", "open", 1],
    ]);
    await send(collector, call({ id: 1, to: 9, served: [2, 8] }));
    expect(states()).toEqual([
      ["Counter/add", "ok", 0],
      ["Counter/add", "ok", 1],
    ]);
  });

  test("holds the unfinished call that its action made, and names the trace", async () => {
    const step = (id, method, state, more) => {
      const fields = { "rpc.method": method, "lyceum.call.id": method, "lyceum.call.state": state, ...more };
      return log({ span: id, time: id, message: state, fields });
    };
    const trace = await assembled([
      step(1, "Counter/add", "start"),
      step(2, "Counter/add", "execute_start", own),
      step(9, "Db/put", "start", own),
    ]);
    expect(trace).toMatchObject({
      name: "Counter/add",
      spans: [
        { name: "Counter/add", depth: 0, duration: 8 },
        { name: "Counter/add", depth: 1, duration: 7 },
        { name: "Db/put", depth: 2, status: "open" },
      ],
    });
  });

  test("is not invented for a call that reached no agent", async () => {
    expect((await assembled(call({ id: 1, error: ["UNKNOWN_AGENT", "no such agent"] }))).spans).toHaveLength(1);
  });
});
