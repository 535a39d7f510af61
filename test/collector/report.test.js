import { stripVTControlCharacters } from "node:util";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { widthOf } from "../../dist/collector/report/text.js";
import { collectors } from "./fixtures/collectors.js";
import { at, call, log, order, send, span, traceId } from "./fixtures/records.js";

const start = collectors(onTestFinished);

test("draws a trace as a tree with bars, times, log records and errors", async () => {
  expect(`\n${(await start(order())).report()}`).toMatchInlineSnapshot(`
    "
    ✗ Orders/place                                                trace 00000000000000000000000000000001
      100 ms · 4 processes · 10 spans · 3 log records

                         process    total  transit   action  0 ·································· 100 ms
    Orders/place         orders    100 ms  4.00 ms  96.0 ms  ─■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■─
    │  from shop
    ├─ info placing order items=3                             •
    ├─ Stock/reserve     stock    34.0 ms  4.00 ms  20.0 ms   ──▒▒▒▒■■■■■■■■─
    │  │  10.0 ms in the queue
    │  └─ info reserved sku=A-17                                         •
    ├─ Stock/price       stock    9.50 ms  4.50 ms  5.00 ms   ──■■─
    ├─ ✗ Billing/charge  billing  50.0 ms  4.00 ms  22.0 ms                   ─░░░░░░░░░░■■■■■■■■■■─
    │  │  24.0 ms in the mailbox
    │  │  CardError: card declined
    │  └─ warn issuer said no reason="insufficient funds"                                      •
    └─ Stock/release     stock    7.00 ms  2.00 ms  5.00 ms                                         ─■■■
          one-way

    ─ transit   ░ mailbox   ▒ queue   ■ action"
  `);
});

test("shows a call whose agent died as started and never finished", async () => {
  const collector = await start(call({ id: 1, to: 3000, error: ["AGENT_LOST", "counter-1 is gone"] }));
  expect(collector.report()).toMatch(/started and never finished.*\n.*AGENT_LOST: counter-1 is gone/);
});

test("tells of commits, tries, repeats, hand-overs, a task's states and an agent that sent no span", async () => {
  const step = (id, from, more) => call({ id, parent: 1, from, to: from + 20, served: [from + 2, from + 18], ...more });
  const task = { id: 20, parent: 1, name: "task Counter/sum", from: 80, to: 100, fields: { "lyceum.task.id": "t" } };
  const collector = await start([
    span({ id: 1, to: 100, events: [["cache miss", 0]] }),
    ...step(2, 0, { commit: 8, marks: { "lyceum.call.try": 2 } }),
    ...step(4, 20, { commit: 0.01, marks: { "lyceum.call.repeat": true } }),
    ...step(6, 40, { marks: { "lyceum.call.handed_over": true }, oneWay: true }),
    ...step(8, 60, { served: undefined }),
    span({ ...task, events: [["input-required", 90]] }),
  ]);
  expect(`\n${collector.report()}`).toMatchInlineSnapshot(`
    "
    ● work                                                        trace 00000000000000000000000000000001
      100 ms · 2 processes · 9 spans

                           process    total  transit   action  0 ································ 100 ms
    work                   app       100 ms                    ■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■■
    ├─ Counter/add         agent    20.0 ms  4.00 ms  8.00 ms  ─■■■▓▓▓─
    │     8.00 ms to commit · try 2
    ├─ event cache miss                                        •
    ├─ Counter/add         agent    20.0 ms  4.00 ms  16.0 ms          ─■■■■■■■
    │     answered from an earlier run
    ├─ Counter/add         agent    20.0 ms  2.00 ms  16.0 ms                  ─■■■■■■■─
    │     one-way · left in the mailbox for a later run
    ├─ Counter/add         app      20.0 ms                                            ■■■■■■■■■
    │     no span from the agent
    └─ task Counter/sum    app      20.0 ms                                                    ■■■■■■■■■
       └─ state input-required                                                                     •

    ─ transit   ■ action   ▓ commit"
  `);
});

test("leaves out launches and stops, unless they tell of more or there is nothing else", async () => {
  const fields = { "lyceum.agent.id": "counter-1" };
  const launch = (trace, more) => span({ trace, id: 1, name: "launch Counter", to: trace, fields, ...more });
  const drawn = (text) => text.match(/(?<=trace )[\da-f]{32}/g);
  const collector = await start([launch(2), launch(3), launch(4, { name: "stop Counter" })]);
  expect(drawn(collector.report())).toHaveLength(3);

  await send(collector, [
    ...Array.from({ length: 8 }, (_, n) => launch(n + 20)),
    launch(5, { error: ["Error", "onStart failed"] }),
    log({ trace: 2, span: 1, level: "debug", message: "Agent started" }),
    launch(6),
    log({ trace: 6, span: 1, message: "loaded" }),
    launch(7),
    ...call({ trace: 7, id: 2, parent: 1 }),
    launch(8, { name: "launch rocket", fields: {} }),
  ]);
  expect(drawn(collector.report()).sort()).toEqual([5, 6, 7, 8].map(traceId));
  expect(collector.report()).toMatch(/--all: (?=.*launch Counter ×10 up to 27.0 ms)(?=.*stop Counter 4.00 ms)/);
  expect(drawn(collector.report({ all: true }))).toHaveLength(15);
});

test("keeps the branches in line under short names and in deep chains", async () => {
  const chain = (length) => [
    ...Array.from({ length }, (_, n) => span({ id: n + 1, parent: n || undefined, name: `s${n}` })),
    log({ span: length, message: "end" }),
  ];
  const branches = async (length) => (await start(chain(length))).report({ width: 60 }).match(/^.*└─ \w+/gm);
  expect(await branches(3)).toEqual(["└─ s1", "   └─ s2", "      └─ info"]);
  expect((await branches(30)).slice(-2)).toEqual(["…        └─ s29", "…           └─ info"]);
});

test("sums up many traces, and draws the slowest and the failed", async () => {
  const calls = Array.from({ length: 50 }, (_, n) => call({ trace: n + 2, id: 1, to: 200 + n, served: [1, 2] }));
  const collector = await start([...order(), ...calls.flat()]);
  const text = collector.report();
  expect(text).toMatch(/^51 traces · 110 spans · 3 log records/);
  expect(text).toMatch(/Counter\/add +50 +224 ms +247 ms +249 ms\nOrders\/place +1 +1 +100 ms/);
  expect(text.match(/^Slowest|^Failed|[\da-f]{32}$/gm)).toEqual([
    "Slowest",
    ...[51, 50, 49].map(traceId),
    "Failed",
    traceId(1),
  ]);
  expect(collector.report({ all: true }).match(/trace [\da-f]{32}/g)).toHaveLength(51);
});

test("keeps the failure and the slow part of a trace too long to draw", async () => {
  const steps = Array.from({ length: 500 }, (_, n) => span({ id: n + 2, parent: 1, from: n }));
  const last = [
    span({ id: 900, parent: 1, from: 500, error: ["Oops", "broke"] }),
    span({ id: 901, parent: 1, name: "slow", from: 501, to: 900 }),
  ];
  const text = (await start([span({ id: 1, to: 900 }), ...steps, ...last])).report();
  expect(text).toMatch(/Oops: broke\n└─ slow .*\n… and 383 more rows/);
});

test("lists log records outside any trace, and says when there is nothing", async () => {
  const collector = await start();
  expect(collector.report()).toBe("No spans or log records were received.");
  const error = { "exception.type": "Error", "exception.stacktrace": "long" };
  await send(collector, [
    log({ trace: 0, time: 1500, level: "warn", message: "low disk", fields: { free: 3, ...error } }),
  ]);
  expect(collector.report()).toMatch(
    /outside any trace.*\n09:00:01.500 warn {2}app: low disk free=3 exception.type=Error$/,
  );
});

test("colours only on request when not on a terminal, and changes nothing else", async () => {
  const collector = await start(order());
  const coloured = collector.report({ color: true });
  expect(coloured).toContain("\x1b[31m");
  expect(stripVTControlCharacters(coloured)).toBe(collector.report());
});

test("counts wide characters as two columns and accents as none", () => {
  expect(["abc", "日本語", "e\u0301", "👩‍👩‍👧"].map(widthOf)).toEqual([3, 6, 1, 2]);
});

test("fits any width, and lets no text act on the terminal", async () => {
  const pieces = fc.constantFrom(
    "\x1b[2J",
    "\x1b]0;x\x07",
    "\x9b",
    "\r",
    "\n",
    "\b",
    "\u202e",
    "日本語",
    "😀",
    " ",
    "word",
    "x".repeat(70),
  );
  const text = fc.array(pieces, { maxLength: 8 }).map((parts) => parts.join(""));
  await fc.assert(
    fc.asyncProperty(
      text,
      text,
      fc.integer({ min: 40, max: 160 }),
      fc.constantFrom(1, 9),
      async (name, more, width, traces) => {
        const where = at(more);
        const records = Array.from({ length: traces }, (_, n) => [
          ...call({
            trace: n + 1,
            id: 1,
            name,
            to: 9,
            served: [1, 8],
            agent: where,
            mailbox: 0.5,
            error: [more, name],
          }),
          ...[3, 4, 5, 6, 7, 8, 9, 10].map((id) => span({ trace: n + 1, id, parent: id - 1, name, from: 2 })),
          log({ trace: n + 1, span: 10, time: 3, message: name, fields: { [more]: name }, where }),
        ]);
        const collector = await start([...records.flat(), log({ trace: 0, message: name, where })]);
        for (const line of collector.report({ width }).split("\n")) {
          expect(line).not.toMatch(/[\p{Cc}\p{Bidi_Control}]/u);
          expect(widthOf(line), line).toBeLessThanOrEqual(width);
        }
        await collector.close();
      },
    ),
    { seed: 2, numRuns: 40 },
  );
});
