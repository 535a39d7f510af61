// Streams that exist already: what is mended, what is reported, and what the options change.
import { expect, test } from "vitest";
import { onEachServer } from "../support/servers.js";
import { failure } from "../support/world.js";
import {
  ADMIN,
  account,
  change,
  configOf,
  logged,
  MAIL,
  Purse,
  REGISTRY,
  Sink,
  TASKS,
  untilRefused,
  upTo,
} from "./fixtures/stores.js";

const HOUR = 3600e9;
const MB = 2 ** 20;

onEachServer(({ start, startCluster }) => {
  test("settings that can lose data are mended at a launch, and under a running host", async () => {
    const [server, logs] = [await start(), logged()];
    const operator = await server.operator();
    const first = await server.connect();
    await (await (await first.launch(Purse)).double(1)).result();
    await first.close();
    const sound = await Promise.all([REGISTRY, MAIL, TASKS].map((stream) => configOf(operator, stream)));
    const spoil = async () => {
      await change(operator, REGISTRY, { discard: "old", max_age: HOUR, max_msgs_per_subject: 5 });
      await change(operator, MAIL, { discard: "old", discard_new_per_subject: false, republish: null, no_ack: true });
      await change(operator, TASKS, { discard: "old", max_msgs_per_subject: 10 });
    };
    const settings = () => Promise.all([REGISTRY, MAIL, TASKS].map((stream) => configOf(operator, stream)));

    await spoil();
    await (await (await (await server.connect()).launch(Purse)).double(1)).result();
    expect(await settings()).toEqual(sound);
    expect(logs("warn").join()).toMatch(/could lose data were changed LYCEUM_default_REGISTRY .*"max_age":0/);
    await spoil();
    await expect.poll(settings).toEqual(sound);
  });

  test("a registry at its size refuses writes, keeps all state, and still lets an agent be terminated", async () => {
    const server = await start();
    const [manager, operator] = [await server.connect(), await server.operator()];
    logged();
    const saver = await manager.launch(Purse, { id: "saver" });
    await saver.deposit(100);
    await saver.$shutdown();
    await change(operator, REGISTRY, { max_bytes: MB / 4 });
    const hoard = async (index, size) => {
      const purse = await manager.launch(Purse, { id: `hoard-${size}-${index}` });
      await purse.keep("x".repeat(size));
    };
    const { error } = await untilRefused((index) => hoard(index, 50_000));
    expect(error.message).toMatch(/maximum bytes exceeded.*max_bytes/);
    const full = await untilRefused((index) => manager.register(Sink, { id: `sink-${index}` }));
    expect(full.error).toMatchObject({ code: "OVERLOADED" });

    await manager.handle("hoard-50000-0").$terminate();
    await manager.handle("hoard-50000-1").$terminate();
    expect(await (await manager.launch(Purse, { id: "saver" })).deposit(0)).toBe(100);
  });

  test("a user who may not change streams is told what to change, and can work", async () => {
    const deny = ["$JS.API.STREAM.UPDATE.>", "$JS.API.INFO"];
    const permissions = { publish: { deny }, subscribe: { deny: ["$JS.EVENT.>"] } };
    const server = await start(account("max_file: 1GB", { permissions }));
    const logs = logged();
    await (await server.connect()).register(Purse, { id: "purse" });
    await change(await server.operator(ADMIN), REGISTRY, { discard: "old", max_bytes: MB });
    const purse = await (await server.connect()).launch(Purse, { id: "purse" });
    expect(await purse.$with({ durable: true }).deposit(1)).toBe(1);
    expect(logs("error")).toEqual([expect.stringMatching(/can lose data .*REGISTRY \{"discard":"new"\}.*denied/)]);
  });

  test("a stream that can't be mended fails the launch, and names the setting", async () => {
    const server = await start();
    await (await server.connect()).register(Purse, { id: "purse" });
    await change(await server.operator(), MAIL, { deny_delete: true });
    expect((await failure((await server.connect()).launch(Purse))).message).toMatch(/_MAIL has deny_delete/);
  });

  test("the options set sizes, but never so that stored mail is deleted", async () => {
    const [server, logs] = [await start(), logged()];
    const operator = await server.operator();
    const sink = await (await server.connect({ streams: { maxBytes: { mail: 4 * MB } } })).register(Sink, { id: "s" });
    for (const _ of upTo(20)) await sink.$send("weigh", "x".repeat(10_000));
    const streams = { maxBytes: { registry: 2 * MB, mail: 100_000 } };
    const notes = [];
    await (await server.connect({ streams, limits: { maxMailbox: 5 } })).launch(new Sink(notes), { id: "s" });
    await expect.poll(() => notes.length).toBe(20);
    expect(await configOf(operator, REGISTRY)).toMatchObject({ max_bytes: 2 * MB });
    expect(await configOf(operator, MAIL)).toMatchObject({ max_bytes: 4 * MB, max_msgs_per_subject: 100_000 });
    expect(logs("warn").filter((text) => text.includes("not lowered"))).toHaveLength(2);

    for (const bad of [{ maxBytes: 5 }, { maxBytes: { mail: 5 } }, { placement: { tags: "a" } }, { size: 1 }]) {
      expect(await failure(server.connect({ streams: bad }))).toMatchObject({ code: "INVALID_ARGUMENT" });
    }
  });

  test("placement puts the streams on the tagged server, and a tag that no server has is named", async () => {
    const [node] = await startCluster((index) => `jetstream { store_dir: $STORE }\nserver_tags: [disk${index}]`);
    await (await node.connect({ streams: { placement: { tags: ["disk2"] } } })).launch(Purse);
    const operator = await node.operator();
    for (const stream of [REGISTRY, MAIL]) {
      expect((await operator.api(`STREAM.INFO.${stream}`, {})).cluster.leader).toBe("n3");
    }
    const misplaced = await node.connect({ namespace: "other", streams: { placement: { tags: ["tape"] } } });
    expect((await failure(misplaced.launch(Purse))).message).toMatch(/tags not matched.*tape.*option `streams`/);
  });
});
