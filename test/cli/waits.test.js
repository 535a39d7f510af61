import { expect, test } from "vitest";
import { Counter, Worker } from "../fixtures/agents.js";
import { useWorld } from "../support/world.js";
import { commandsIn } from "./fixtures/live.js";
import { Dependant } from "./fixtures/live-agents.js";

const world = useWorld({ server: { config: "max_payload: 16KB" } });
const { lyceum, json } = commandsIn(world);

/** What `lyceum calls` lists, as an indented line for each row. */
async function rows(...args) {
  const { calls } = await json("calls", ...args);
  return calls.map(({ depth, method, agent, phase }) => `${"  ".repeat(depth)}${method} ${agent} ${phase}`);
}

async function withOfflineCounter() {
  const manager = await world.connect();
  return { manager, away: await manager.register(Counter, { id: "away" }) };
}

test("a loop, a timer and a task each stand above the call that they await, and an idle loop is left out", async () => {
  const { manager, away } = await withOfflineCounter();
  const agent = await manager.launch(Dependant, { id: "d", args: [away, "loop", "timer", "task"] });
  await agent.working();
  const mail = "  Counter/add away mailbox";
  await expect
    .poll(rows)
    .toEqual(["Dependant/watching d loop", mail, "Dependant/ticking d timer", mail, "Dependant/working d task", mail]);
  expect((await lyceum("calls")).stdout).toMatch(/^Dependant\/working +d +task \(working\)/m);

  await manager.launch(Counter, { id: "away" });
  await expect.poll(rows).toEqual([]);
});

test("an onStart stands below the action that awaits the launch", async () => {
  const { manager, away } = await withOfflineCounter();
  const parent = await manager.launch(Dependant, { id: "parent", args: [away] });
  const spawned = parent.spawn(away, "onStart");
  await expect
    .poll(() => rows("away"))
    .toEqual(["Dependant/spawn parent running", "  Dependant/onStart child hook", "    Counter/add away mailbox"]);
  expect((await lyceum("calls")).stdout).toMatch(/└─ Dependant\/onStart +child +hook \(starting\)/);

  await manager.launch(Counter, { id: "away" });
  expect((await spawned).$id).toBe("child");
});

test.each([
  ["action", false, "Dependant/acting d running"],
  ["onStop", true, "Dependant/onStop d hook"],
])("a stopping agent tells that its %s holds it up", async (place, terminate, row) => {
  const { manager, away } = await withOfflineCounter();
  const options = { id: "d", args: [away, place], cancelActionsOnShutdown: false, shutdownGrace: 600_000 };
  const agent = await manager.launch(Dependant, options);
  await agent.$send("acting");
  const stopped = agent.$shutdown({ terminate });
  await expect.poll(async () => (await json("ps", "d")).agents[0].status).toBe("stopping");
  await expect.poll(rows).toEqual([row, "  Counter/add away mailbox"]);
  expect(await json("calls")).toMatchObject({ omitted: [], silent: [] });

  await manager.launch(Counter, { id: "away" });
  await stopped;
});

test("a stopping agent cuts its answer to fit a message, and sends it to no other agent's subject", async () => {
  const { manager, away } = await withOfflineCounter();
  const options = { id: "d", args: [away, "action"], cancelActionsOnShutdown: false, shutdownGrace: 600_000 };
  const agent = await manager.launch(Dependant, options);
  await Promise.all(Array.from({ length: 200 }, () => agent.$send("acting")));
  await expect.poll(async () => (await manager.stats(away)).mail).toBe(200);

  const nats = await world.nats();
  const root = `lyceum.${world.namespace}.call`;
  const ask = async (subject, body) => (await nats.request(subject, body, { timeout: 20_000 })).json();
  const { result: run } = await ask(`${root}.d`, '{"action": "$shutdown"}');
  const bystander = nats.subscribe(`${root}.bystander`);
  nats.publish(`${root}.d.${run}`, "", { reply: `${root}.bystander` });
  const { state, running, calls } = await ask(`${root}.d.${run}`, "");
  expect([state, running, calls.length > 0 && calls.length < 200]).toEqual(["stopping", 200, true]);
  expect(bystander.getReceived()).toBe(0);
  await manager.launch(Counter, { id: "away" });
  await manager.wait([agent]);
});

test("a call to a blocked agent is listed from its caller's side", async () => {
  const host = await world.serve("--agent", "Worker", "--id", "stuck");
  const manager = await world.connect();
  const front = await manager.launch(Worker, { id: "front" });
  const stuck = manager.handle("stuck");
  await stuck.$send("block", 600_000);
  await front.$send("relay", stuck, "echo", 1);
  await expect
    .poll(async () => (await lyceum("calls", "--timeout", "1s")).stdout)
    .toMatch(/Worker\/relay +front +running.*\n└─ Worker\/echo +stuck +(un)?sent \(blocked\) +[\d.]+ m?s /);
  host.kill("SIGKILL");
});

test("an awaited call is listed though it is past its mailbox's limit, and is not counted as left out", async () => {
  const { manager, away } = await withOfflineCounter();
  for (let n = 0; n < 3; n++) await away.$send("where");
  await (await manager.launch(Dependant, { id: "d", args: [away, "action"] })).$send("acting");
  await expect
    .poll(() => rows("--limit", "1"))
    .toEqual(["Counter/where away mailbox", "Dependant/acting d running", "  Counter/add away mailbox"]);
  expect((await json("calls", "--limit", "1")).omitted).toEqual([{ agent: "away", count: 2 }]);
});
