// Mail must leave room for everything else, and a store that is full all the same must have a way out.
import { describe, expect, test } from "vitest";
import { onEachServer } from "../support/servers.js";
import { failure } from "../support/world.js";
import { account, configOf, infoOf, logged, MAIL, Purse, Sink, untilRefused, upTo } from "./fixtures/stores.js";

const SMALL_SERVER = ["a server", "jetstream { store_dir: $STORE, max_file_store: 4MB }"];
const SMALL_ACCOUNT = ["an account", account("max_file: 4MB")];
const SIZED_ACCOUNT = ["an account that requires sizes", account("max_file: 8MB, max_bytes_required: true")];
const TEXT = "x".repeat(20_000);

/** Fills the store to the last byte with a stream that is not Lyceum's. */
async function fillWithOtherData(operator) {
  await operator.api("STREAM.CREATE.OTHER", { name: "OTHER", subjects: ["other"] }).catch(() => {});
  for (const size of [50_000, 1000, 0]) {
    await untilRefused(async () => {
      if ((await operator.request("other", "x".repeat(size))).json().error) throw new Error("full");
    });
  }
}

onEachServer(({ start, startCluster }) => {
  test("on a cluster whose only limit is that of its servers, mail leaves room too", async () => {
    const [node] = await startCluster(() => SMALL_SERVER[1]);
    for (const replicas of [3, undefined]) {
      const manager = await node.connect({ replicas, namespace: `r${replicas ?? 1}` });
      const [purse, sink] = [await manager.launch(Purse), await manager.register(Sink, { id: "sink" })];
      const settings = async () => configOf(await node.operator(), `LYCEUM_r${replicas ?? 1}_MAIL`);
      const before = await settings();
      const { count, error } = await untilRefused(() => sink.$send("weigh", TEXT.repeat(5)));
      expect(count).toBeGreaterThan(15);
      expect(error).toMatchObject({ code: "OVERLOADED", message: expect.stringContaining("Launch or terminate") });
      expect(await purse.$with({ durable: true }).keep(TEXT)).toBe(TEXT.length);
      expect(await settings()).toEqual(before);
      await sink.$terminate();
    }
  });

  test("a lone server that has a cluster's name is not changed by the question of how much room it has", async () => {
    const server = await start(`jetstream { store_dir: $STORE }\ncluster { name: alone }`);
    const sink = await (await server.connect()).register(Sink, { id: "sink" });
    await sink.$send("weigh", TEXT);
    expect(await infoOf(await server.operator(), MAIL)).toMatchObject({
      cluster: { name: "alone" },
      config: { max_bytes: -1, num_replicas: 1 },
    });
  });

  test.for([SMALL_SERVER, SMALL_ACCOUNT, SIZED_ACCOUNT])(
    "on %s, an offline agent's mail is refused while other agents go on",
    async ([, config]) => {
      const server = await start(config);
      const manager = await server.connect();
      const purse = await manager.launch(Purse);
      const sink = await manager.register(Sink, { id: "sink" });
      const burst = await Promise.allSettled(upTo(400).map(() => sink.$send("weigh", TEXT)));
      const accepted = burst.filter(({ status }) => status === "fulfilled").length;
      const { count, error } = await untilRefused(() => sink.$send("weigh", "x".repeat(500)));
      expect(accepted).toBeGreaterThan(50);
      expect(error).toMatchObject({ code: "OVERLOADED", message: expect.stringContaining("Launch or terminate") });

      expect(await purse.keep(TEXT)).toBe(TEXT.length);
      expect(await purse.$with({ durable: true }).deposit(1)).toBe(1);
      const notes = [];
      await manager.launch(new Sink(notes), { id: "sink" });
      await expect.poll(() => notes.length).toBe(accepted + count);
      await sink.$shutdown();
      await sink.$send("weigh", TEXT);
    },
  );

  describe.each([SMALL_SERVER, SMALL_ACCOUNT])("%s that something else has filled", (_, config) => {
    async function filled() {
      const [server, logs] = [await start(config), logged()];
      const [manager, operator] = [await server.connect(), await server.operator()];
      const sink = await manager.register(Sink, { id: "sink" });
      for (const _ of upTo(20)) await sink.$with({ durable: true }).$send("weigh", TEXT);
      await fillWithOtherData(operator);
      return { manager, operator, sink, logs };
    }

    test("lets an agent be launched to read its mail", async () => {
      const { manager, sink, logs } = await filled();
      expect(await failure(sink.$send("weigh", TEXT))).toMatchObject({ code: "OVERLOADED" });
      const notes = [];
      await manager.launch(new Sink(notes), { id: "sink" });
      await expect.poll(() => notes.length).toBe(20);
      expect(logs("error")).toEqual([expect.stringContaining("its reserve is in use")]);
    });

    test("lets an agent be terminated, even when the reserve is used up", async () => {
      const { manager, operator, sink } = await filled();
      await manager.register(Sink, { id: "other" });
      await fillWithOtherData(operator);
      const refused = await failure(manager.launch(Sink, { id: "sink" }));
      expect(refused).toMatchObject({ code: "OVERLOADED", message: expect.stringContaining("max_file") });
      await sink.$terminate();
      expect(await sink.$status()).toBe("terminated");
      expect((await infoOf(operator, MAIL)).state.messages).toBe(0);
      expect(await (await manager.launch(Purse)).deposit(1)).toBe(1);
    });
  });
});
