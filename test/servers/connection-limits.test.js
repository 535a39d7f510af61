import { once } from "node:events";
import { createServer } from "node:net";
import { connect } from "lyceum";
import { expect, onTestFinished, test } from "vitest";
import { onEachServer } from "../support/servers.js";
import { failure } from "../support/world.js";
import { Tally } from "./fixtures/tally.js";

const JETSTREAM = "jetstream { store_dir: $STORE }";
const AT_LIMIT = { code: "UNAVAILABLE", message: expect.stringContaining("max_subscriptions") };

onEachServer(({ start }) => {
  test("past the limit of subscriptions, launches and first calls fail and name it, until there is room", async () => {
    const server = await start(`${JETSTREAM}\nmax_subscriptions: 20`);
    const [host, early, late, operator] = await Promise.all([
      ...[1, 2, 3].map(() => server.connect()),
      server.operator(),
    ]);
    const agents = [await host.launch(Tally, { id: "first" })];
    await early.handle("first").add(1);
    const fill = async () => {
      while (agents.length < 20) agents.push(await host.launch(Tally));
    };
    expect(await failure(fill())).toMatchObject(AT_LIMIT);

    const traffic = operator.subscribe("lyceum.default.call.first", { callback() {} });
    await operator.flush();
    expect(await failure(late.handle("first").add(1))).toMatchObject(AT_LIMIT);
    expect(traffic.getReceived()).toBeLessThan(20);
    expect(await early.handle("first").add(1)).toBe(2);

    for (const agent of agents.slice(-3)) await agent.$shutdown();
    await expect
      .poll(() =>
        late
          .handle("first")
          .add(1)
          .catch(() => {}),
      )
      .toBe(3);
  });

  test("of launches made together past the limit, those that fit succeed", async () => {
    const host = await (await start(`${JETSTREAM}\nmax_subscriptions: 30`)).connect();
    const outcomes = await Promise.allSettled(Array.from({ length: 40 }, () => host.launch(Tally)));
    const failures = outcomes.flatMap(({ reason }) => reason ?? []);
    for (const error of failures) expect(error).toMatchObject(AT_LIMIT);
    expect(failures.length).toBeGreaterThan(10);
    expect(failures.length).toBeLessThan(22);
    expect(await failure(host.launch(Tally))).toMatchObject(AT_LIMIT);
  });

  test("agents that no longer fit after a reconnect stop with the reason, and the others go on", async () => {
    const server = await start();
    const host = await server.connect();
    const agents = [];
    while (agents.length < 20) agents.push(await host.launch(Tally));
    await server.stop();
    await server.start(`${JETSTREAM}\nmax_subscriptions: 20`);
    const [{ error }] = await host.wait([agents.at(-1)]);
    expect(error).toMatchObject(AT_LIMIT);
    expect(host.running()).toContainEqual(expect.objectContaining({ $id: agents[0].$id }));
  });

  test("connect() past a limit names it", async () => {
    const server = await start(`${JETSTREAM}\nmax_connections: 1`);
    await server.connect();
    expect((await failure(server.connect())).message).toContain("max_connections");
    const tiny = await start(`${JETSTREAM}\nmax_subscriptions: 1`);
    expect(await failure(tiny.connect())).toMatchObject(AT_LIMIT);
  });
});

test("a server whose hanging up overtakes its reason is not said to be absent", async () => {
  const greeting = `INFO ${JSON.stringify({ version: "2.14.0", proto: 1, headers: true, max_payload: 1024 })}\r\n`;
  const server = createServer((socket) => socket.once("data", () => socket.resetAndDestroy()).write(greeting));
  onTestFinished(() => server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { message } = await failure(connect({ servers: `127.0.0.1:${server.address().port}` }));
  expect(message).toMatch(/hung up, .*max_connections/);
});
