import { AsyncLocalStorage } from "node:async_hooks";
import { join } from "node:path";
import { pinoBridge } from "lyceum/instrumentation";
import pino from "pino";
import { expect, onTestFinished, test, vi } from "vitest";
import { createLog } from "../../dist/src/telemetry/logs/log.js";
import { agentTracer, isTracing } from "../../dist/src/telemetry/scope.js";
import { trackAgents } from "../../dist/src/telemetry/setup/settings.js";
import { adoptForAgent, portableSetup } from "../../dist/src/telemetry/setup/setup.js";
import { readLogFolder } from "../instrumentation/fixtures/programs.js";
import { scratchFolder } from "../support/processes.js";

async function adoptLogFolder(agentId, folder, run = "run") {
  const setup = { version: 1, destinations: [{ kind: "pool", folder, run }] };
  const disown = await adoptForAgent(setup, agentId, { endpoints: [], folders: [folder], modules: [] });
  onTestFinished(disown);
  return disown;
}

test("a host with no telemetry has an SDK only while the agent lives, and others still warn on stderr", async () => {
  const write = vi.spyOn(process.stderr, "write").mockImplementation(() => true);
  onTestFinished(() => write.mockRestore());
  const folder = scratchFolder();
  const disown = await adoptLogFolder("mine", folder);
  createLog({ id: "mine", type: "A" }).warn("to the log folder");
  createLog({ id: "other", type: "A" }).warn("to stderr");
  expect([isTracing(), portableSetup("other"), portableSetup("mine").destinations.length]).toEqual([
    true,
    undefined,
    1,
  ]);
  await disown();
  expect([isTracing(), portableSetup("mine")]).toEqual([false, undefined]);
  expect(readLogFolder(folder).lines).toMatchObject([{ message: "to the log folder" }]);
  expect(write.mock.calls.map(([text]) => text)).toEqual(["lyceum warn [other]: to stderr\n"]);
});

test("a second launch of a running id does not take its telemetry", async () => {
  const folder = scratchFolder();
  await adoptLogFolder("mine", folder, "first");
  await (await adoptLogFolder("mine", folder, "second"))();
  createLog({ id: "mine", type: "A" }).info("still mine");
  expect(readLogFolder(folder).files.map((file) => join(file, ".."))).toEqual(["first"]);
});

test("outside any call, spans and other loggers' records go with the agent whose code is running", async () => {
  const running = new AsyncLocalStorage();
  trackAgents(() => running.getStore());
  const folder = scratchFolder();
  const disown = await adoptLogFolder("mine", folder);
  for (const id of ["mine", "other"]) {
    running.run(id, () => {
      pino({}, pinoBridge()).info(`from ${id}`);
      agentTracer("A").startSpan(`loop of ${id}`).end();
    });
  }
  await disown();
  expect(readLogFolder(folder).lines).toMatchObject([
    { message: "from mine", lyceum_agent_id: "mine" },
    { name: "loop of mine" },
  ]);
});
