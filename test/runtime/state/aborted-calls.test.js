import { expect, test } from "vitest";
import { Account } from "../fixtures/account.js";
import { partsFor, settled } from "../fixtures/parts.js";

async function opened() {
  const agent = new Account();
  const parts = partsFor(agent);
  await parts.open();
  return { agent, ...parts };
}

const NAMED = { id: "x" };

async function abort(call) {
  await settled();
  call.listener.cancel("TIMEOUT");
  await settled();
}

test.each(["nothing", "read a number", "read a list"])("the repeat of an aborted call runs: %s", async (before) => {
  const { agent, call } = await opened();
  await abort(call("enter", ["a", before], NAMED));
  const repeat = call("enter", ["a", before], NAMED);
  await settled();
  agent.finish();
  await settled();
  expect([repeat.answers, agent.entries.value]).toEqual([[1], ["a"]]);
});

test.each(["push", "assign"])("the repeat of an aborted call that had changed state does not: %s", async (before) => {
  const { agent, call, repository } = await opened();
  await abort(call("enter", ["a", before], NAMED));
  const repeat = call("enter", ["a", before], NAMED);
  await settled();
  expect([repeat.answers, agent.started]).toEqual([["TIMEOUT"], ["a"]]);
  expect([repository.value("entries"), repository.value("balance")]).toEqual(
    before === "push" ? [["early"], 0] : [[], 1],
  );
});

test("a change counts even if another call has undone it", async () => {
  const { agent, call } = await opened();
  const first = call("enter", ["a", "push"], NAMED);
  call("pop");
  await abort(first);
  call("enter", ["a", "push"], NAMED);
  await settled();
  expect([agent.started, agent.entries.value]).toEqual([["a"], []]);
});

test("another call's change to another member does not count", async () => {
  const { agent, call } = await opened();
  const first = call("enter", ["a", "read a list"], NAMED);
  const other = call("add", [5]);
  await abort(first);
  call("enter", ["a"], NAMED);
  await settled();
  expect([other.answers, agent.started]).toEqual([[5], ["a", 5, "a"]]);
});

test("a change by a call that it made back to its agent counts", async () => {
  const { call } = await opened();
  const first = call("enter", ["a", "read a list"], NAMED);
  await settled();
  call("add", [1], { chain: [["a", "x", "Account/enter"]] });
  await abort(first);
  const repeat = call("enter", ["a"], NAMED);
  await settled();
  expect(repeat.answers).toEqual(["TIMEOUT"]);
});

test("a repeat that waits for the first copy runs when that is aborted, unless it was cancelled too", async () => {
  const { agent, call } = await opened();
  const [first, cancelled, repeat] = [1, 2, 3].map((number) => call("enter", [number], NAMED));
  await abort(cancelled);
  await abort(first);
  agent.finish();
  await settled();
  expect([agent.started, cancelled.answers, repeat.answers]).toEqual([[1, 3], ["TIMEOUT"], [1]]);
});

test("an aborted durable call leaves the mailbox, with no stored answer", async () => {
  const { mail, mailbox, repository } = await opened();
  await abort(mail("enter", ["a"], { ...NAMED, durable: true }));
  expect([mailbox.messages.size, repository.receipts.size, repository.record.answered.size]).toEqual([0, 0, 0]);
});

test("an action that ignores the abort and returns has given the call's answer", async () => {
  const { agent, call } = await opened();
  await abort(call("slow", ["a"], NAMED));
  agent.finish();
  await settled();
  const repeat = call("slow", ["b"], NAMED);
  await settled();
  expect(repeat.answers).toEqual(["a"]);
});

test("what an action changes after a stop has given it up is never stored", async () => {
  const { agent, dispatcher, mail, persistence, repository } = await opened();
  mail("lateAdd", [], { durable: true });
  await settled();
  dispatcher.abandonRunning();
  agent.finish();
  await settled();
  await persistence.get().flush();
  expect([agent.balance.value, repository.value("balance")]).toEqual([1, 0]);
});
