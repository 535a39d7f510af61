import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { useWorld } from "../support/world.js";

const world = useWorld();

test("each limit refuses within a heap of 96 MiB, without first taking the memory that it guards", async () => {
  const script = fileURLToPath(new URL("fixtures/excess.js", import.meta.url));
  const child = world.node(["--max-old-space-size=96", script]);
  expect(await child.exited, child.output()).toBe(0);
  const { outcomes, mebibytes } = JSON.parse(/^\{.*/m.exec(child.output())[0]);
  expect(outcomes).toEqual({
    bytes: "TOO_LARGE",
    text: "TOO_LARGE",
    holes: "TOO_LARGE",
    nesting: "TOO_LARGE",
    id: "INVALID_ARGUMENT",
    longList: "ok",
    queue: { AGENT_TERMINATED: 100, OVERLOADED: 3900 },
    mailbox: { ok: 20, OVERLOADED: 980 },
    pending: { CANCELLED: 5000, OVERLOADED: 3000 },
    headers: "ok",
  });
  // Each of the three refused values would take at least a gibibyte.
  expect(mebibytes).toBeLessThan(400);
});
