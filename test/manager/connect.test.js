import { once } from "node:events";
import { createServer } from "node:net";
import { connect } from "lyceum";
import { expect, test } from "vitest";
import { VERSION } from "../../dist/src/version.js";
import manifest from "../../package.json" with { type: "json" };
import { Counter } from "../fixtures/agents.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();

/** A server that only greets, with this INFO. */
async function greeter(info) {
  const server = createServer((socket) => {
    socket.write(`INFO ${JSON.stringify({ headers: true, proto: 1, max_payload: 1_048_576, ...info })}\r\n`);
    socket.on("data", (data) => data.includes("PING") && socket.write("PONG\r\n")).on("error", () => {});
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  world.after(() => server.close());
  return { server, url: `127.0.0.1:${server.address().port}` };
}

test("with no server, the error says how to start one and shows no secret", async () => {
  const { server, url } = await greeter({});
  await once(server.close(), "close");
  const error = await failure(connect({ servers: `nats://user:hunter2@${url}` }));
  expect(error).toMatchObject({
    code: "UNAVAILABLE",
    message: expect.stringMatching(/No NATS server answers.*embedded: true/),
  });
  expect(error.message).not.toContain("hunter2");
});

test("a server that is too old, or has no JetStream, is refused with the reason", async () => {
  await expect(connect({ servers: (await greeter({ version: "2.9.10", jetstream: true })).url })).rejects.toThrow(
    /2\.9\.10.*2\.12/,
  );
  await expect(connect({ servers: (await greeter({ version: "2.14.0" })).url })).rejects.toThrow(/no JetStream/);
});

test("bad options are refused", async () => {
  await expect(world.connect({ namespace: "a.b" })).rejects.toThrow(/letters, digits/);
  await expect(world.connect({ embedded: true })).rejects.toThrow(/only one of/);
  await expect(world.connect({ server: "x" })).rejects.toThrow(/no option "server"/);
  await expect(world.connect({ limits: { maxMailbox: -1 } })).rejects.toThrow(/limits\.maxMailbox/);
  await expect((await world.connect({ replicas: 3 })).launch(Counter)).rejects.toThrow(/not part of a cluster/);
});

test("an options object may inherit, and may be changed for the next connect() at once", async () => {
  const defaults = { namespace: world.namespace };
  const own = { servers: world.server.url, nats: { token: world.server.token } };
  const connecting = connect(Object.assign(Object.create(defaults), own));
  defaults.namespace = "another";
  const manager = await connecting;
  world.after(() => manager.close());
  await manager.launch(Counter, { id: "a" });
  expect(await (await world.connect()).handle("a").$status()).toBe("online");
});

test("a borrowed connection serves children too, and is left as it was found", async () => {
  const connection = await world.nats();
  await connection.request("$JS.API.INFO", "", { timeout: 20_000 });
  const held = () => [connection.protocol.subscriptions.size(), connection.protocol.listeners.length];
  const before = held();
  const manager = await connect({ connection, namespace: world.namespace });
  expect(await (await manager.launch(Counter, { executor: "process" })).add(1)).toBe(1);
  expect(await (await manager.launch(Counter)).add(2)).toBe(2);
  await manager.close();
  await expect.poll(held).toEqual(before);
  expect(connection.isClosed()).toBe(false);
});

test("when a borrowed connection is closed, the agents stop and calls fail", async () => {
  const connection = await world.nats();
  const manager = await connect({ connection, namespace: world.namespace });
  const counter = await manager.launch(Counter);
  await connection.close();
  expect(await manager.wait([counter])).toMatchObject([{ reason: "error", error: { code: "CLOSED" } }]);
  expect((await failure(counter.add(1))).code).toBe("CLOSED");
  await manager.close();
});

test("the version in spans is the package's", () => {
  expect(VERSION).toBe(manifest.version);
});
