import { RemoteError } from "lyceum";
import { localHandle } from "lyceum/testing";
import { expect, test } from "vitest";
import { Account, Counter, Diarist, Journal, Worker } from "../fixtures/agents.js";
import { failure } from "../support/world.js";

test("a local handle copies values, checks arguments and wraps errors as a real call does", async () => {
  const worker = localHandle(new Worker(), { id: "w" });
  const value = { when: new Date(0) };
  expect(await worker.echo(value)).toEqual(value);
  expect(await worker.echo(value)).not.toBe(value);
  expect(await worker.relay(localHandle(new Counter(5)), "add", 1)).toBe(6);
  expect(await failure(worker.fail())).toBeInstanceOf(RemoteError);
  const calls = [worker.secret(), worker.addChecked("x"), worker.makeFunction(), worker.$with({ timeout: 1 }).hang()];
  const codes = (await Promise.all(calls.map(failure))).map(({ code }) => code);
  expect(codes).toEqual(["UNKNOWN_ACTION", "INVALID_ARGUMENT", "UNSERIALIZABLE", "TIMEOUT"]);
  expect(await localHandle(new Account()).deposit(2, "x")).toBe(2);

  const items = [];
  for await (const item of await worker.count()) if (items.push(item) === 3) break;
  expect([items, await worker.stops()]).toEqual([
    [0, 1, 2],
    ["hang:TIMEOUT", "count"],
  ]);
});

test("it runs the hooks and no loops", async () => {
  const journal = localHandle(new Journal());
  const diarist = localHandle(new Diarist(journal));
  await diarist.say("call");
  await diarist.$shutdown();
  expect(await journal.read()).toEqual(["agent onStart", "agent call", "agent onStop shutdown"]);
  expect((await failure(diarist.say("late"))).code).toBe("AGENT_TERMINATED");
});

test("a stop aborts the running calls, and tells onStop of an error", async () => {
  const reasons = [];
  const agent = Object.assign(new Worker(), { onStop: (reason) => reasons.push(reason) });
  const worker = localHandle(agent);
  const hanging = failure(worker.hang());
  await worker.quit({ error: new Error("gave up") });
  await worker.$shutdown();
  expect([(await hanging).code, reasons]).toEqual(["CANCELLED", ["error"]]);
});

test("a named call runs once, an action can call its caller, and a stream can be disposed of", async () => {
  const [first, second] = [localHandle(new Worker(10)), localHandle(new Worker())];
  const named = second.$with({ id: "once" });
  expect([await named.add(1), await named.add(1), await second.add(1)]).toEqual([1, 1, 2]);
  expect(await (await first.relay(second, "caller")).sourceHandle.add(1)).toBe(11);

  const stream = await first.count();
  await stream.next();
  await stream[Symbol.asyncDispose]();
  expect(await first.stops()).toEqual(["count"]);
});
