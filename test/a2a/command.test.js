import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { connectA2A } from "lyceum/a2a";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/processes.js";
import { CLI, failure, useWorld } from "../support/world.js";
import { Desk } from "./fixtures/agents.js";

const world = useWorld({ limits: { reconnectGrace: 300 } });
const token = "s3cret".repeat(3);

async function startCommand(args, env) {
  const command = world.node([CLI, "gateway", "desk@lab", "--port", "0", "--json", ...args], env);
  await command.printed(/^\{.*\}$/m);
  const { "desk@lab": url } = JSON.parse(/^\{.*\}$/m.exec(command.output())[0]);
  return { command, remote: await connectA2A(url, { token }) };
}

test("two gateway processes serve one agent, and a task survives the one that is killed", async () => {
  await (await world.connect()).launch(Desk, { id: "desk@lab" });
  const file = join(scratchFolder({ "tokens.json": JSON.stringify({ default: token }) }), "tokens.json");
  const [one, two] = await Promise.all([
    startCommand(["--tokens", file, "--skill", "desk@lab/interview"]),
    startCommand([], { LYCEUM_GATEWAY_TOKEN: token }),
  ]);
  expect(one.remote.card.skills.map(({ id }) => id)).toEqual(["interview"]);
  const { taskId } = await one.remote.send("Hello");
  one.command.kill("SIGKILL");
  await one.command.exited;
  expect((await failure(one.remote.get(taskId))).code).toBe("UNAVAILABLE");
  await two.remote.send("Ada", { taskId });
  expect((await two.remote.send("k", { taskId })).text).toBe("Ada of k");
  two.command.kill("SIGTERM");
  expect(await two.command.exited).toBe(0);
  expect(two.command.output()).not.toContain(token);
});

test("a file of tokens that is not JSON is refused without being shown", async () => {
  const file = join(scratchFolder({ tokens: token }), "tokens");
  const command = world.node([CLI, "gateway", "desk", "--tokens", file]);
  expect(await command.exited).toBe(2);
  expect(command.output()).toMatch(/must hold a JSON object/);
  expect(command.output()).not.toContain("s3cret");
});

test("the example runs", async () => {
  const example = world.node([fileURLToPath(new URL("../../examples/a2a/main.js", import.meta.url))]);
  expect([await example.exited, example.output()]).toEqual([
    0,
    `Concierge can: greet, directions, book
Hello, Ada.
Go left, then up the stairs.
input-required: For how many?
completed: A table for 2 at noon.
rejected: We close at ten.
`,
  ]);
});
