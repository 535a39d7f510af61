import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { startNode } from "../support/processes.js";
import { collectors } from "./fixtures/collectors.js";

const start = collectors(onTestFinished);
const here = (path) => fileURLToPath(new URL(path, import.meta.url));

/** Checks the trace that fixtures/shop.js makes. */
function expectCheckout({ spans, logs, processes }) {
  const calls = spans.filter(({ kind }) => kind === "client" || kind === "producer");
  expect(calls.map(({ name, error }) => [name, error?.type])).toEqual([
    ["Stock/reserve", undefined],
    ["Stock/reserve", undefined],
    ["Billing/charge", "CANCELLED"],
    ["Billing/charge", undefined],
    ["Billing/charge", "RangeError"],
    ["Agent/greet", "UNKNOWN_AGENT"],
    ["Stock/crash", "AGENT_LOST"],
  ]);
  const [first, queued, , mailed, , , crashed] = calls;
  const { transit, mailbox, queue, action, commit } = queued.call;
  expect(queue).toBeGreaterThan(0);
  expect(transit + mailbox + queue + action + commit).toBeCloseTo(queued.duration, 1);
  expect(mailed.call.mailbox).toBeGreaterThan(0);
  const served = spans.find(({ id }) => id === first.call.serverId);
  expect(processes[served.process].pid).not.toBe(processes[first.process].pid);
  expect(logs.filter(({ spanId }) => spanId === served.id)).toMatchObject([
    { message: "reserved", attributes: { sku: "A-17" } },
  ]);
  expect(spans.filter(({ status }) => status === "lost" || status === "open")).toMatchObject([
    { status: "lost", parentId: crashed.id },
  ]);
}

test("assembles real calls that queue, wait in a mailbox, fail and lose their agent", async () => {
  const collector = await start();
  const run = await startNode([here("fixtures/shop.js"), JSON.stringify({ endpoint: collector.url })]).ended;
  expect(run.code, run.stderr).toBe(0);
  expectCheckout(collector.trace(collector.traces({ action: "checkout" })[0].id));
  expect(collector.report()).toMatch(/went to the mailbox\n.*CANCELLED/);
  const { edges } = await (await fetch(`${collector.url}/api/map`)).json();
  expect(edges).toContainEqual(
    expect.objectContaining({ from: "client:shop", to: "agent:Stock", calls: 3, errors: 1 }),
  );
});

test("opens a log folder in format version 1", async () => {
  const run = await startNode([here("../../dist/cli/main.js"), "timeline", here("fixtures/data/pool-v1"), "--json"])
    .ended;
  expect(run).toMatchObject({ code: 0, stderr: "" });
  const { traces, looseLogs } = JSON.parse(run.stdout);
  expect(traces.map(({ name }) => name)).toEqual([
    "launch Stock",
    "launch Stock",
    "checkout",
    "stop Billing",
    "stop Stock",
  ]);
  expect(looseLogs.logs).toMatchObject([{ level: "error", message: "Agent died" }]);
  expectCheckout(traces[2]);
});
