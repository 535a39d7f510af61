import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { startNode } from "../../support/processes.js";

test("reading a thread's stack does not disturb its code, also in a constructor before super()", async () => {
  const program = fileURLToPath(new URL("fixtures/constructing.js", import.meta.url));
  const { code, stdout, stderr } = await startNode(["--no-opt", program]).ended;
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(/^ {4}at construct \(file:.*constructing\.js:\d+:\d+\)$/m);
});
