import { expect, test } from "vitest";
import { check } from "./harness/checker.js";
import { factsOf } from "./harness/facts.js";

const [by, run] = ["caller1.1", "host1.1/1"];
const call = (id, number, kind) => ({ event: "sent", by, call: id, kind, number });

/** A short history that keeps every promise. */
const sound = () => ({
  began: { event: "began", reconnectGrace: 3000, hostLease: 7000 },
  launching: { event: "launching", by: "host1.1", run },
  started: { event: "started", run, head: null },
  sentPlain: call("plain", 1, "plain"),
  sentDurable: call("durable", 2, "durable"),
  sentMessage: call("message", 3, "oneWay"),
  sentStream: call("stream", 4, "stream"),
  ranPlain: { event: "ran", run, call: "plain", entry: "a", parent: null },
  ranDurable: { event: "ran", run, call: "durable", entry: "b", parent: "a" },
  held: { event: "held", run, call: "message" },
  ranMessage: { event: "ran", run, call: "message" },
  ranStream: { event: "ran", run, call: "stream" },
  settledPlain: { event: "settled", call: "plain", entry: "a" },
  settledDurable: { event: "settled", call: "durable", entry: "b" },
  settledMessage: { event: "settled", call: "message" },
  settledStream: { event: "settled", call: "stream", seen: [0, 1], length: 2 },
  final: { event: "final", head: "b", entries: 2 },
  keyedSent: { event: "keyedSent", by, token: "t", kind: "schedule" },
  keyedSettled: { event: "keyedSettled", token: "t" },
  keyedFinal: { event: "keyedFinal", tokens: ["t"] },
  stopped: { event: "stopped", run, reason: "closed" },
  closed: { event: "closed", by, subscriptions: [], timers: [] },
  mailbox: { event: "mailbox", messages: 0 },
  ended: { event: "ended", running: [] },
});

/** The broken properties after a change: fields for an event, which may be new, or null to leave it out. */
function brokenBy(changes) {
  const events = sound();
  for (const [name, fields] of Object.entries(changes)) events[name] = fields && { ...events[name], ...fields };
  const history = Object.values(events).filter(Boolean);
  return Object.keys(check(factsOf(history.map((event, at) => ({ ...event, at })))));
}

test("the checker passes a sound history", () => {
  expect(brokenBy({})).toEqual([]);
});

test.each([
  ["every call settled", { settledPlain: null }],
  ["a call failed only for a cause", { settledPlain: { error: "AGENT_LOST" } }],
  ["no plain call ran twice", { again: sound().ranStream }],
  ["a durable call changed the state exactly once", { final: { head: "a", entries: 1 } }],
  ["no accepted mail was lost", { ranMessage: null }],
  ["no accepted mail was lost", { mailbox: { messages: 1 } }],
  ["order per caller held", { sentPlain: { number: 5 } }],
  ["streams and tasks gave every item in order", { settledStream: { seen: [1, 0] } }],
  ["no two owners committed", { ranDurable: { parent: null }, final: { entries: 1 } }],
  ["a connected owner kept its id", { stopped: { reason: "replaced" } }],
  ["a call failed only for a cause", { settledDurable: { error: "OVERLOADED" } }],
  ["a vanished host lost its id in time", { tookOver: { event: "tookOver", after: 60_000 } }],
  ["a full store refused mail, and nothing that it refused ran", { filled: { event: "filled", code: "UNAVAILABLE" } }],
  ["a full store refused mail, and nothing that it refused ran", { settledDurable: { error: "OVERLOADED" } }],
  ["keyed calls, schedules and durable tasks took effect exactly once", { keyedFinal: { tokens: [] } }],
  ["keyed calls, schedules and durable tasks took effect exactly once", { keyedFinal: { tokens: ["t", "t"] } }],
  ["keyed calls, schedules and durable tasks took effect exactly once", { keyedSettled: null }],
  ["keyed calls, schedules and durable tasks took effect exactly once", { keyedSettled: { error: "AGENT_LOST" } }],
  ["a durable task had one unbroken history", { keyedSettled: { seen: ["submitted", "failed"] } }],
  ["nothing was left behind", { closed: { subscriptions: ["lyceum.default.call.ledger"] } }],
  ["nothing was left behind", { closed: { timers: ["at tick"] } }],
  ["nothing was left behind", { ended: { running: [1] } }],
])("the checker notices a history that breaks %j", (property, changes) => {
  expect(brokenBy(changes)).toContain(property);
});
