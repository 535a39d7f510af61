import { join } from "node:path";
import { expect, test } from "vitest";
import { Counter, Diarist, Journal } from "../fixtures/agents.js";
import { startSink } from "../instrumentation/fixtures/sink.js";
import { AGENTS, CLI, failure, useWorld } from "../support/world.js";
import { commandsIn } from "./fixtures/live.js";
import { Search } from "./fixtures/live-agents.js";

const world = useWorld();
const { lyceum } = commandsIn(world);

test("lyceum serve runs one agent with its arguments, reads its mail, and ends when the agent is stopped", async () => {
  const counter = await (await world.connect()).register(Counter, { id: "counter" });
  await counter.$send("add", 1);
  const server = await world.serve("--agent", "Counter", "--id", "counter", "--args", "[10]");
  expect(await counter.add(100)).toBe(111);
  expect(await lyceum("serve", AGENTS, "--agent", "Counter", "--id", "counter")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("belongs to a live Counter"),
  });
  await counter.$shutdown();
  expect(await server.exited).toBe(0);
});

test.each(["SIGINT", "SIGTERM"])("%s stops a served agent in order, and keeps its mailbox", async (signal) => {
  const manager = await world.connect();
  const journal = await manager.launch(Journal);
  const server = await world.serve("--agent", "Diarist", "--id", "d", "--args", JSON.stringify([journal]));
  server.kill(signal);
  expect(await server.exited).toBe(0);
  expect((await journal.read()).at(-1)).toMatch(/onStop/);
  expect(await manager.handle("d").$status()).toBe("offline");
});

test("a signal makes lyceum serve export what it still holds", async () => {
  const sink = await startSink();
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: sink.url,
    OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
    OTEL_BSP_SCHEDULE_DELAY: "600000",
  };
  const server = world.node([CLI, "serve", AGENTS, "--agent", "Counter", "--id", "c"], env);
  await server.printed(/Serving/);
  await (await world.connect()).handle("c").add(1);
  server.kill("SIGTERM");
  expect(await server.exited).toBe(0);
  expect(sink.spans.map(({ name }) => name)).toEqual(expect.arrayContaining(["Counter/add", "stop Counter"]));
});

test("a pool's host runs only its module's classes, and stops them at a signal", async () => {
  const host = await world.serve("--pool", "lab");
  const manager = await world.connect();
  const executor = { pool: "lab" };
  const journal = await manager.launch(Journal);
  expect((await (await manager.launch(Counter, { executor })).where()).pid).toBe(host.pid);
  expect((await failure(manager.launch(Search, { executor }))).message).toMatch(/has the class Search/);
  await manager.launch(Diarist, { executor, args: [journal] });
  host.kill("SIGTERM");
  expect(await host.exited).toBe(0);
  expect((await journal.read()).at(-1)).toMatch(/onStop/);
});

test("lyceum serve shows where a module or an onStart threw", async () => {
  const journal = await (await world.connect()).launch(Journal);
  const [loading, starting] = await Promise.all([
    lyceum("serve", join(import.meta.dirname, "fixtures/throwing.js"), "--pool", "lab"),
    lyceum("serve", AGENTS, "--agent", "Diarist", "--args", JSON.stringify([journal, { failIn: "onStart" }])),
  ]);
  expect([loading.code, starting.code]).toEqual([1, 1]);
  expect(loading.stderr).toMatch(/could not be loaded. RangeError: no settings\n +at .*throwing.js:1/);
  expect(starting.stderr).toMatch(/did not start. RangeError: onStart failed\n +at Diarist.onStart/);
});

test("lyceum serve loads TypeScript through the project's tsx", async () => {
  const module = join(import.meta.dirname, "../manager/fixtures/typed-agent.ts");
  await world.node([CLI, "serve", module, "--agent", "Typed", "--id", "typed"]).printed(/Serving/);
  expect(await (await world.connect()).handle("typed").double(2)).toBe(4);
});

test.each([
  [[AGENTS], /either --pool or --agent/],
  [["missing.js", "--pool", "lab"], /no file "missing.js"/],
  [[AGENTS, "--agent", "Nobody"], /exports no agent "Nobody". It has: .*Counter/],
  [[AGENTS, "--agent", "Counter", "--max-concurrency", "many"], /--max-concurrency takes a whole number/],
  [[AGENTS, "--agent", "Counter", "--allow-folder", "logs"], /go with --pool/],
  [[AGENTS, "--pool", "lab", "-n", "a.b"], /A namespace is/],
])("a wrong use of lyceum serve exits with 2 (%#)", async (args, why) => {
  expect(await lyceum("serve", ...args)).toMatchObject({ code: 2, stderr: expect.stringMatching(why) });
});
