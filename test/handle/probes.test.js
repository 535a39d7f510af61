import { Agent, action } from "lyceum";
import { localHandle } from "lyceum/testing";
import { expect, test } from "vitest";

class Plain extends Agent {
  asymmetricMatch = action(() => "called");
  tagName = action(() => "tagged");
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

test("a failed matcher prints a handle without calling its agent", async () => {
  const handle = localHandle(new Plain());
  expect(() => expect({ handle }).toEqual({ handle: 1 })).toThrow();
  expect([await handle.hasAttribute("is"), await handle.tagName()]).toEqual([undefined, "tagged"]);
});

test("an action with a marker's name is called by $call", async () => {
  const handle = localHandle(new Plain());
  expect(handle.asymmetricMatch).toBeUndefined();
  expect(await handle.$call("asymmetricMatch")).toBe("called");
});

test("a framework's hook does nothing, unless the agent has such an action", async () => {
  const [plain, hooked] = [localHandle(new Plain()), localHandle(new Hooked())];
  expect(await plain.onApplicationShutdown("SIGTERM")).toBeUndefined();
  expect(await hooked.onApplicationShutdown("SIGTERM")).toBe("got SIGTERM");
  await hooked.$shutdown();
  expect(await hooked.onModuleDestroy()).toBeUndefined();
});
