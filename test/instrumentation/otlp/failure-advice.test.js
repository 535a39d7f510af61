import { Script } from "node:vm";
import { expect, test } from "vitest";
import { exportFailure } from "../../../dist/instrumentation/otlp/failure-advice.js";

test("an export that fails because Jest allows no import() names Jest's flag, not the receiver", async () => {
  // Jest runs each module as such a script.
  const script = new Script('import("node:http")', { importModuleDynamically() {} });
  const error = await script.runInThisContext().catch((thrown) => thrown);
  expect(exportFailure(error)).toMatch(/--experimental-vm-modules; under Jest/);
});
