import { Agent, action, event, loop, offload, state, task, timer } from "lyceum";
import { localHandle } from "lyceum/testing";
import { expect, test } from "vitest";
import { Account, Clock } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const nothing = () => {};

test.each([
  [() => action(nothing, { input: [] }), /options and then the function/],
  [() => action(function* () {}), /async function\*/],
  [() => loop(async function* () {}), /can't run this generator/],
  [() => task(async function* () {}), /can't run this generator/],
  [() => event(), /takes a function/],
  [() => timer(nothing, 5), /milliseconds and then the function/],
  [() => state(0, { migrate: 2 }), /migrate must be a function/],
  [() => Agent.from("run"), /takes a function/],
  [() => Agent.from(nothing, { typ: "T" }), /no option "typ"/],
  [() => new Agent().shutdown({ terminated: true }), /no option "terminated"/],
  [() => new Agent().shutdown(new Error("cause")), /takes an object of options/],
  [() => state(0, 2), /takes an object of options/],
  [() => offload("node:os"), /name of the function/],
  [() => localHandle(Agent), /takes an instance/],
])("%s is refused, with the fix", async (slip, fix) => {
  expect(await failure((async () => slip())())).toMatchObject({
    code: "INVALID_ARGUMENT",
    message: expect.stringMatching(fix),
  });
});

test("assigning to a state field in place of its value fails the call, and the state stays", async () => {
  class Tally extends Agent {
    count = state(1);
    slip = action(() => this.count++);
    add = action(() => ++this.count.value);
  }
  const tally = await (await world.connect()).launch(Tally);
  await expect(tally.slip()).rejects.toThrow("Assign to this.count.value instead");
  expect(await tally.add()).toBe(2);
});

test("a member that would never run fails the launch", async () => {
  class Late extends Agent {
    onStart() {
      this.ticking = timer(10, nothing);
    }
  }
  class Hooked extends Agent {
    onStop = event(nothing);
  }
  class Secretive extends Agent {
    #changed = event(nothing);
    change = action(() => this.#changed.set());
  }
  const manager = await world.connect();
  await expect(manager.launch(Secretive)).rejects.toThrow("event() that is not in a public field");
  await expect(manager.launch(Late)).rejects.toThrow('makes its member "ticking" in onStart');
  await expect(manager.launch(Hooked)).rejects.toThrow(`can't have a field named "onStop"`);
});

test("an overridden timer, another agent's and a frozen agent are no slips", async () => {
  class Quicker extends Clock {
    ticking = timer(1, nothing);
  }
  class Keeper extends Agent {
    clock = new Clock();
  }
  const manager = await world.connect();
  for (const agent of [Quicker, Keeper, Object.freeze(new Account())]) await manager.launch(agent);
  expect(manager.running()).toHaveLength(3);
});
