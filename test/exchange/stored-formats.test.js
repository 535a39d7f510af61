import { readFileSync } from "node:fs";
import { jetstreamManager } from "@nats-io/jetstream";
import { headers as createHeaders } from "@nats-io/transport-node";
import { expect, test } from "vitest";
import { commandsIn } from "../cli/fixtures/live.js";
import { failure, useWorld } from "../support/world.js";
import { Archive, LaterArchive } from "./fixtures/archive.js";

const CENTURY = 36_500 * 86_400_000;
const world = useWorld({ limits: { terminatedRetention: CENTURY, offlineRetention: CENTURY } });
const { json } = commandsIn(world);

/**
 * Puts back a namespace as a release left it: each stream's settings, then its messages. The file never changes; a new
 * format version gets a file of its own.
 */
async function restore(file) {
  const manager = await jetstreamManager(await world.nats());
  const text = readFileSync(new URL(`fixtures/data/${file}`, import.meta.url), "utf8");
  for (const line of text.trim().split("\n")) {
    const { stream, subject, headers: fields = {}, data } = JSON.parse(line);
    const headers = createHeaders();
    for (const [name, value] of Object.entries(fields)) headers.set(name, value);
    if (stream) await manager.streams.add(stream);
    else await manager.jetstream().publish(subject, Buffer.from(data, "base64"), { headers });
  }
  world.namespace = "stored";
}

test("a namespace of format version 1 opens whole", async () => {
  await restore("namespace-v1.jsonl");
  const manager = await world.connect();

  const found = await manager.discover({ type: "Archive", capabilities: ["keeping"] });
  expect(found.map(({ $id }) => $id)).toEqual(["archive@lab"]);
  expect([await found[0].$status(), await manager.handle("gone").$status()]).toEqual(["offline", "terminated"]);

  const updates = [];
  for await (const update of manager.task("survey-1").updates()) updates.push(update);
  expect(updates).toMatchObject([
    { state: "submitted" },
    { state: "working" },
    { progress: { done: 1, total: 2 } },
    { artifact: { subject: "shelves" } },
    { state: "completed", result: "surveyed" },
  ]);

  const archive = await manager.launch(LaterArchive, { id: "archive@lab" });
  expect(await archive.$with({ id: "named-call" }).keep("twice")).toBe(2);
  expect((await archive.$with({ id: "survey-1" }).survey("again")).id).toBe("survey-1");
  expect((await json("parked", "--retry")).calls).toMatchObject([{ id: "parked-call", outcome: "retried" }]);
  await expect.poll(() => archive.read()).toHaveLength(6);
  const [{ peer, ...first }, ...rest] = await archive.read();
  expect(first).toEqual({ when: new Date(0), big: 2n ** 70n, tags: new Set(["a"]) });
  expect(peer.$id).toBe("gone");
  expect(rest).toEqual(["once", "plain mail", "durable mail", "long ".repeat(500), "set aside"]);
});

test("a stream of a later format version is refused, and left as it is", async () => {
  const streams = (await jetstreamManager(await world.nats())).streams;
  const name = `LYCEUM_${world.namespace}_REGISTRY`;
  await streams.add({ name, subjects: [`lyceum.${world.namespace}.registry.>`], metadata: { "lyceum.format": "2" } });
  const error = await failure((await world.connect()).launch(Archive));
  expect(error).toMatchObject({ code: "PROTOCOL", message: expect.stringContaining("version 2") });
  expect((await streams.info(name)).state.messages).toBe(0);
});
