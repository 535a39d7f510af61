import { Agent, broadcast } from "lyceum";
import { localHandle } from "lyceum/testing";
import { expect, test } from "vitest";
import { failure } from "../support/world.js";

test("a broadcast refuses wrong arguments before it makes any call", async () => {
  const handle = localHandle(new (Agent.from(() => 1))());
  let calls = 0;
  const call = () => calls++;
  for (const [args, message] of [
    [[Promise.resolve([handle]), call], /await missing/],
    [[[handle, "id"], call], /Expected a handle/],
    [[[handle], "run"], /needs a function/],
    [[[handle], call, { concurrency: 0 }], /at least 1/],
  ]) {
    expect((await failure(broadcast(...args))).message).toMatch(message);
  }
  expect([calls, await broadcast([], call)]).toEqual([0, []]);
});
