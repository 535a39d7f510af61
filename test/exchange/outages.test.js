import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { startNats } from "lyceum/testing";
import { expect, test } from "vitest";
import { Account, Worker } from "../fixtures/agents.js";
import { startProxy } from "../support/proxy.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld({ limits: { reconnectGrace: 30_000 } });
const upTo = (length) => Array.from({ length }, (_, n) => n);

async function throughProxy(limits) {
  const proxy = await startProxy(world.server.port);
  world.after(() => proxy.close());
  return { proxy, manager: await world.connect({ servers: proxy.url, limits }) };
}

test.each(["caller", "agent"])("calls in flight resume after the %s reconnects, and none runs twice", async (side) => {
  const { proxy, manager } = await throughProxy();
  const direct = await world.connect();
  const [caller, host] = side === "caller" ? [manager, direct] : [direct, manager];
  const worker = caller.handle((await host.launch(Worker)).$id);
  const long = worker.gate("long");
  const calls = [];
  for (const round of upTo(3)) {
    await worker.$ping();
    calls.push(...upTo(2000).map((n) => worker.note(round * 2000 + n)));
    await calls.at(-1900);
    proxy.cut();
  }
  await worker.open("long", "done");
  expect(await Promise.all([long, ...calls])).toEqual(["done", ...upTo(6000).map((n) => n + 2)]);
  expect(await worker.notes()).toEqual(["long", ...upTo(6000)]);
});

test("mail, state and calls in flight survive a restart of the server", async () => {
  const storeDir = mkdtempSync(join(tmpdir(), "lyceum-test-"));
  let server = await startNats({ storeDir });
  world.after(() => server.stop().then(() => rmSync(storeDir, { recursive: true })));
  const manager = await world.connect(server.options);
  const [worker, account] = [await manager.launch(Worker), await manager.launch(Account, { id: "account" })];
  await account.deposit(1, "before");
  await account.$shutdown();
  const mailed = account.deposit(2, "mailed");
  await account.$send("deposit", 4, "sent");
  const running = worker.gate("running");
  await worker.$ping();

  await server.stop();
  const during = worker.open("running", "resumed");
  server = await startNats({ storeDir, port: server.port, token: server.token });
  await manager.launch(Account, { id: "account" });
  expect([await running, await during, await mailed]).toEqual(["resumed", undefined, 3]);
  expect(await account.read()).toEqual({ total: 7, entries: ["before", "mailed", "sent"] });
});

test("calls fail once the server has been away for the grace, and work again when it is back", async () => {
  const worker = await (await world.connect()).launch(Worker);
  const { proxy, manager } = await throughProxy({ outageGrace: 500 });
  const handle = manager.handle(worker.$id);
  const running = failure(handle.hang());
  await handle.$ping();
  proxy.block();
  expect(await running).toMatchObject({ code: "UNAVAILABLE", message: expect.stringContaining("may still run") });
  expect((await failure(handle.add(1))).code).toBe("UNAVAILABLE");
  proxy.unblock();
  await expect.poll(() => handle.add(0)).toBe(0);
});

test("a call that timed out during an outage does not run afterwards", async () => {
  const worker = await (await world.connect()).launch(Worker);
  const { proxy, manager } = await throughProxy();
  const handle = manager.handle(worker.$id);
  await handle.$ping();
  proxy.block();
  expect((await failure(handle.$with({ timeout: 300 }).note("stale"))).code).toBe("TIMEOUT");
  proxy.unblock();
  expect(await handle.notes()).toEqual([]);
});

test("an owner that was replaced while away stops, and can't commit", async () => {
  const { proxy, manager } = await throughProxy();
  const old = new Account();
  const first = await manager.launch(old, { id: "account" });
  await first.deposit(1, "old");
  proxy.block();
  const other = await world.connect();
  await expect.poll(() => other.handle("account").$status()).toBe("offline");
  const second = await other.launch(Account, { id: "account" });
  old.balance.value.total = 1000;
  const saving = failure(old.balance.save());
  proxy.unblock();
  expect((await saving).code).toBe("AGENT_LOST");
  expect(await manager.wait([first])).toMatchObject([{ reason: "replaced" }]);
  expect([await second.deposit(1, "new"), await first.deposit(1, "through the old handle")]).toEqual([2, 3]);
});
