import { expect, test } from "vitest";
import { Account } from "../fixtures/account.js";
import { partsFor, settled } from "../fixtures/parts.js";

async function opened(options) {
  const agent = new Account();
  const parts = partsFor(agent, options);
  await parts.open();
  return { agent, ...parts };
}

const ONE_SLOT = { plan: { maxConcurrency: 1 } };

test("waiting calls are refused once their arguments pass the bound in bytes, until some have left", async () => {
  const { call, dispatcher } = await opened({ ...ONE_SLOT, limits: { maxValueBytes: 2 ** 24 } });
  const large = () => call("slow", [new Uint8Array(15 * 2 ** 20)]);
  call("slow", ["first"]);
  const queued = [large(), large(), large(), large()];
  expect(large().answers).toEqual(["OVERLOADED"]);
  expect(dispatcher.waiting).toBe(4);
  queued[0].listener.cancel("CANCELLED");
  expect(large().answers).toEqual([]);
});

test("waiting calls are refused past maxQueue", async () => {
  const { call } = await opened({ plan: { maxConcurrency: 1, maxQueue: 2 } });
  expect([1, 2, 3, 4].map((name) => call("slow", [name]).answers)).toEqual([[], [], [], ["OVERLOADED"]]);
});

test("a direct call starts after the mail that it names, even if no notice of that mail came", async () => {
  const { agent, call, mail } = await opened();
  const { mailed } = mail("add", [1], {}, false);
  call("add", [2], { after: mailed.sequence });
  await settled();
  expect(agent.started).toEqual([1, 2]);
});

test("a plain call does not overtake a named one whose earlier answer is being looked up", async () => {
  const { agent, call } = await opened();
  call("add", [1], { id: "named" });
  call("add", [2]);
  await settled();
  expect(agent.started).toEqual([1, 2]);
});

test("no more mail is taken than there are free slots", async () => {
  const { agent, mail, mailbox } = await opened({ plan: { maxConcurrency: 2 } });
  for (const name of "abc") mail("slow", [name]);
  await settled();
  expect([agent.started, mailbox.messages.size]).toEqual([["a", "b"], 1]);
});

test("a call that is cancelled in the queue never starts", async () => {
  const { agent, call } = await opened(ONE_SLOT);
  const [, cancelled] = ["a", "b", "c"].map((name) => call("slow", [name]));
  cancelled.listener.cancel("CANCELLED");
  agent.finish();
  await settled();
  expect([agent.started, cancelled.answers]).toEqual([["a", "c"], ["CANCELLED"]]);
});

test("a running call that is cancelled is answered once and at once, and its signal aborts", async () => {
  const { agent, call } = await opened();
  const running = call("slow", ["a"]);
  running.listener.cancel("TIMEOUT");
  expect([agent.lastSignal.aborted, running.answers]).toEqual([true, ["TIMEOUT"]]);
  agent.finish();
  await settled();
  expect(running.answers).toEqual(["TIMEOUT"]);
});

test.each([{}, { durable: true }])("mail that was withdrawn while it was taken does not run: %o", async (terms) => {
  const { agent, mail, mailbox } = await opened();
  mail("add", [1], terms).withdrawn = true;
  await settled();
  expect([agent.started, mailbox.messages.size]).toEqual([[], 0]);
});

test("mail whose deadline has passed does not run", async () => {
  const { agent, mail } = await opened();
  const late = mail("add", [1], { deadline: Date.now() - 1 });
  await settled();
  expect([agent.started, late.answers]).toEqual([[], ["TIMEOUT"]]);
});

test("at a stop the calls that never started go to the mailbox, in order", async () => {
  const { agent, call, dispatcher, mailbox } = await opened(ONE_SLOT);
  const [, ...unstarted] = ["a", "b", "c"].map((name) => call("slow", [name]));
  dispatcher.close();
  agent.finish();
  await settled();
  await dispatcher.handOverUnstarted();
  expect([agent.started, mailbox.handedOver]).toEqual([["a"], unstarted]);
});
