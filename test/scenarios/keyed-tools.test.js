// Keyed agents and schedules on the command line and behind a gateway.
import { fileURLToPath } from "node:url";
import { startGateway } from "lyceum/a2a";
import { expect, test } from "vitest";
import { clientOf, outlines, post, say, valuesIn } from "../a2a/fixtures/protocol.js";
import { commandsIn } from "../cli/fixtures/live.js";
import { Counter } from "../fixtures/agents.js";
import { Notes } from "../fixtures/keyed.js";
import { CLI, useWorld } from "../support/world.js";

const world = useWorld();
const { lyceum, json } = commandsIn(world);
const MODULE = fileURLToPath(new URL("../fixtures/keyed.js", import.meta.url));

test("serve --keyed hosts a type, call starts a key, and ps sums the keys", async () => {
  await world.node([CLI, "serve", MODULE, "--keyed", "Notes", "--always", "main"]).printed(/Serving Notes by key/);
  const manager = await world.connect();
  await manager.launch(Counter, { id: "Counter/plain" });
  expect(await lyceum("call", "Notes/a", "add", "hello")).toMatchObject({ code: 0, stdout: "1\n" });
  await manager.get(Notes, "b").add(1);
  await manager.get(Notes, "b").$shutdown();
  const { agents, keyed } = await json("ps");
  expect(agents.map(({ id }) => id)).toEqual(["Counter/plain"]);
  expect(keyed).toMatchObject([{ type: "Notes", hosts: 1, keys: 3, active: 2, failed: 0, mail: 0 }]);
  expect((await lyceum("ps", "--type", "Notes")).stdout).toMatch(/^KEYED TYPE +HOSTS +KEYS +ACTIVE.*\nNotes +1 +3 +2 /);
  expect((await json("ps", "--keys")).agents).toHaveLength(4);
  expect((await lyceum("serve", MODULE, "--agent", "Notes", "--idle", "1s")).stderr).toMatch(/go with --keyed/);
});

test("lyceum schedules lists and removes schedules", async () => {
  const manager = await world.connect();
  await manager.get(Notes, "a").$schedule({ cron: "0 9 * * 1", timeZone: "Europe/Paris", id: "week" }, "add", "\x1b");
  await manager.get(Notes, "b").$schedule({ at: new Date("2100-01-01Z"), id: "far" }, "all");
  expect((await lyceum("schedules")).stdout).toMatch(
    /\nNotes\/a +week +add\("\\u001b"\) .* 0 9 \* \* 1 \(Europe\/Paris\)\nNotes\/b +far +all\(\) +2100-01-01T00:00:00Z /,
  );
  expect((await lyceum("schedules", "Notes/a", "--remove", "week")).code).toBe(0);
  expect(await lyceum("schedules", "Notes/a", "--remove", "week")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no schedule "week"'),
  });
  expect(await json("schedules")).toEqual({
    version: 1,
    schedules: [{ agent: "Notes/b", id: "far", action: "all", args: [], nextAt: "2100-01-01T00:00:00.000Z" }],
  });
});

test("a gateway gives each context its own agent, and each caller its own contexts", async () => {
  const manager = await world.connect();
  await manager.serve(Notes);
  const agents = { notes: { keyed: Notes }, shared: { keyed: "Notes", key: () => "shared" } };
  const open = await startGateway(manager, { agents });
  const guarded = await startGateway(manager, { agents, tokens: { "a/b": "a-token-that-is-long-enough" } });
  world.after(() => Promise.all([open.close(), guarded.close()]));
  const client = await clientOf(open.urlOf("notes"));
  expect(await manager.discover({ type: Notes })).toEqual([]);

  const first = await client.sendMessage(say("add", "one"));
  const { contextId } = first;
  expect(valuesIn(await client.sendMessage(say("add", "two", { contextId })))).toEqual([2]);
  expect(valuesIn(await client.sendMessage(say("add", "three", { contextId: "other" })))).toEqual([1]);
  expect((await outlines(client.sendMessageStream(say("lines", "", { contextId })))).join()).toMatch(/one.*two/);
  await (await clientOf(open.urlOf("shared"))).sendMessage(say("add", "four"));

  const send = async (contextId) => {
    const message = {
      messageId: "m",
      role: "ROLE_USER",
      parts: [{ text: "five" }],
      metadata: { skill: "add" },
      contextId,
    };
    const headers = { authorization: "Bearer a-token-that-is-long-enough" };
    return (await post(guarded.urlOf("notes"), { method: "SendMessage", params: { message } }, headers)).json();
  };
  await send("other");
  expect((await send("x".repeat(250))).error).toMatchObject({
    code: -32602,
    message: expect.stringMatching(/A key of/),
  });
  expect((await manager.discover({ type: Notes })).map(({ $id }) => $id).sort()).toEqual(
    [contextId, "other", "shared", "a%2Fb/other"].map((key) => `Notes/${key}`).sort(),
  );
});
