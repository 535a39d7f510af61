// Accounts and servers with limits, used with no option.
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/processes.js";
import { onEachServer } from "../support/servers.js";
import { failure } from "../support/world.js";
import { createDeployment } from "./fixtures/operator.js";
import { account, logged, Purse, Sink, untilRefused } from "./fixtures/stores.js";

const TIER = { disk_storage: 8_000_000, streams: 10, consumer: 10 };

onEachServer(({ start, startCluster }) => {
  test.for([
    ["one replica", { R1: TIER }],
    ["one replica, with required sizes", { R1: { ...TIER, max_bytes_required: true } }],
    ["three replicas only", { R3: TIER }],
  ])("an account with a tier of limits for %s works, and its mail leaves room", async ([, tiers]) => {
    const { config, creds } = createDeployment({ tiered_limits: tiers });
    const server = tiers.R3 ? (await startCluster(() => config))[0] : await start(config);
    const manager = await server.connect({ credsFile: join(scratchFolder({ creds: creds() }), "creds") });
    const [purse, sink] = [await manager.launch(Purse), await manager.register(Sink, { id: "sink" })];
    const { count, error } = await untilRefused(() => sink.$send("weigh", "x".repeat(100_000)));
    expect(count).toBeGreaterThan(tiers.R1?.max_bytes_required ? 10 : 30);
    expect(error.message).toContain("Launch or terminate");
    expect(await purse.$with({ durable: true }).deposit(2)).toBe(2);
    expect(await (await purse.double(2)).result()).toBe(4);
  });

  test.for([
    ["few consumers", "max_file: 1GB, max_consumers: 10"],
    ["required sizes", "max_file: 20MB, max_bytes_required: true"],
    ["required sizes with a largest one", "max_file: 1GB, max_bytes_required: true, disk_max_stream_bytes: 5MB"],
    ["required sizes on a small server", "max_file: -1, max_bytes_required: true", "max_file_store: 20MB"],
    ["a short duplicate window", "max_file: 1GB", 'limits { duplicate_window: "5s" }'],
    ["just enough streams", "max_file: 1GB, max_streams: 6"],
  ])("two namespaces have state, durable calls and tasks with %s", async ([, limits, serverLimits]) => {
    const [server, logs] = [await start(account(limits, { server: serverLimits })), logged()];
    for (const options of [{ namespace: "one" }, { namespace: "two", limits: { taskRetention: 3_600_000 } }]) {
      const purse = await (await server.connect(options)).launch(Purse);
      expect(await purse.$with({ durable: true }).deposit(2)).toBe(2);
      expect(await (await purse.double(2)).result()).toBe(4);
    }
    expect([...logs("warn"), ...logs("error")].filter((text) => text.includes("LYCEUM_"))).toEqual([]);
  });

  test("with two streams all works but tasks, and each limit that is reached is named", async () => {
    const server = await start(account("max_file: 10MB, max_streams: 2"));
    const purse = await (await server.connect()).launch(Purse);
    expect(await purse.$with({ durable: true }).deposit(2)).toBe(2);
    expect((await failure(purse.double(2))).message).toContain("max_streams");
    const launch = async (options) => (await failure((await server.connect(options)).launch(Purse))).message;
    expect(await launch({ namespace: "other" })).toContain("max_streams");
    expect(await launch({ streams: { maxBytes: { mail: 2 ** 30 } } })).toContain("max_file");
  });

  test("a stream from before the account's limits were lowered can still be changed", async () => {
    const server = await start(account("max_file: 1GB"));
    await (await server.connect()).register(Purse, { id: "purse" });
    await server.reload(account("max_file: 1GB, max_consumers: 10"));
    const manager = await server.connect({ streams: { maxBytes: { registry: 2 ** 24 } } });
    expect(await (await manager.launch(Purse, { id: "purse" })).deposit(1)).toBe(1);
  });
});
