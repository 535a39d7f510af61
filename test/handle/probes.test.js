import { Agent, action } from "lyceum";
import { localHandle } from "lyceum/testing";
import { expect, test } from "vitest";

class Plain extends Agent {
  nodeType = action(() => "called");
}

class Hooked extends Agent {
  onApplicationShutdown = action((signal) => `got ${signal}`);
}

test("a matcher takes a handle for what it is", () => {
  const handle = localHandle(new Plain());
  expect({ handle: 1 }).not.toEqual({ handle });
  expect({ handle }).toEqual({ handle });
  expect(handle).not.toEqual(localHandle(new Plain()));
});

test("an action with a marker's name is called by $call", async () => {
  const handle = localHandle(new Plain());
  expect(handle.nodeType).toBeUndefined();
  expect(await handle.$call("nodeType")).toBe("called");
});

test("a framework's hook does nothing, unless the agent has such an action", async () => {
  const [plain, hooked] = [localHandle(new Plain()), localHandle(new Hooked())];
  expect(await plain.onApplicationShutdown("SIGTERM")).toBeUndefined();
  expect(await hooked.onApplicationShutdown("SIGTERM")).toBe("got SIGTERM");
  await hooked.$shutdown();
  expect(await hooked.onModuleDestroy()).toBeUndefined();
});
