import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { Account } from "../fixtures/account.js";
import { partsFor, settled } from "../fixtures/parts.js";

beforeEach(() => vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] }));
afterEach(() => vi.useRealTimers());

async function pass(ms) {
  await settled();
  await vi.advanceTimersByTimeAsync(ms);
  await settled();
}

/** Two holders overlap, the first has ended after 500 ms, and a third call has come. */
async function overlapping(way = "named") {
  const agent = new Account();
  const parts = partsFor(agent);
  await parts.open();
  const enter = (id) => {
    const args = [id, "read a list"];
    return way === "named" ? parts.call("enter", args, { id }) : parts.mail("enter", args, { id, durable: true });
  };
  const first = enter("a");
  await pass(250);
  enter("b");
  await pass(250);
  agent.finish();
  await settled();
  enter("c");
  await settled();
  return { agent, first, ...parts };
}

test.each(["named", "durable"])("a new %s call waits until the overlapping ones are stored", async (way) => {
  const { agent, first, repository } = await overlapping(way);
  expect([agent.started, first.answers]).toEqual([["a", "b"], []]);
  agent.finish();
  await settled();
  expect([agent.started, first.answers, repository.value("entries")]).toEqual([["a", "b", "c"], [1], ["a", "b"]]);
});

test("the gate opens when a holder takes far longer than the others, since it may wait for a call behind it", async () => {
  const { agent } = await overlapping();
  await pass(700);
  expect(agent.started).toEqual(["a", "b"]);
  await pass(200);
  expect(agent.started).toEqual(["a", "b", "c"]);
});

test("another caller's call passes the gate, and the same caller's keeps its order", async () => {
  const { agent, call } = await overlapping();
  call("slow", ["same"]);
  call("slow", ["other"], { peer: "other" });
  expect(agent.started).toEqual(["a", "b", "other"]);
});

test("a call that a holder waits for is not kept back", async () => {
  const { agent, call } = await overlapping();
  call("slow", ["back"], { chain: [["a", "b", "Account/enter"]] });
  await settled();
  expect(agent.started).toEqual(["a", "b", "c", "back"]);
});

test("a call that has only read a number holds up no commit", async () => {
  const { call, open } = partsFor(new Account());
  await open();
  call("enter", ["a", "read a number"], { id: "a" });
  const { answers } = call("add", [1], { id: "b" });
  await settled();
  expect(answers).toEqual([1]);
});
