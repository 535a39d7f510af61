import { Agent, action, event, loop, offload, state, task, timer } from "lyceum";
import { localHandle } from "lyceum/testing";
import { expect, test } from "vitest";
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
  const manager = await world.connect();
  await expect(manager.launch(Late)).rejects.toThrow('makes its member "ticking" in onStart');
  await expect(manager.launch(Hooked)).rejects.toThrow(`can't have a field named "onStop"`);
});
