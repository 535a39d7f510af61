// Stores that go back in time under living processes, and backups as docs/guides/operations/deployment.md describes them.
import { execFile } from "node:child_process";
import { cpSync, rmSync } from "node:fs";
import { delimiter, dirname } from "node:path";
import { promisify } from "node:util";
import { Agent, action, task } from "lyceum";
import { expect, test } from "vitest";
import { encodeMailboxMessage } from "../../dist/src/wire/mailbox-message.js";
import { encodeValue } from "../../dist/src/wire/value-writer.js";
import { blocksOf, read } from "../docs/fixtures/pages.js";
import { goTool } from "../support/go-tools.js";
import { scratchFolder } from "../support/processes.js";
import { onEachServer } from "../support/servers.js";
import { failure } from "../support/world.js";
import { infoOf, logged, MAIL, Purse, REGISTRY, Sink, upTo } from "./fixtures/stores.js";

const OPTIONS = { limits: { reconnectGrace: 300 }, nats: { reconnectTimeWait: 20 } };
const RESTART = { restart: { backoff: 1 } };

/** Copies the server's folder. Gives the way to put the copy back, which can do something before the server returns. */
async function snapshot(server) {
  const copy = scratchFolder();
  await server.stop();
  cpSync(server.store, copy, { recursive: true });
  await server.start();
  return async (meanwhile) => {
    await server.stop();
    rmSync(server.store, { recursive: true });
    cpSync(copy, server.store, { recursive: true });
    await meanwhile?.();
    await server.start();
  };
}

/** Polls with a call that fails until the agent is back. */
const eventually = (call) => expect.poll(() => call().catch((error) => error));

onEachServer(({ start }) => {
  test("an agent whose state went back restarts from what is stored, and one error says why", async () => {
    const [server, logs] = [await start(), logged()];
    const manager = await server.connect(OPTIONS);
    const purse = (await manager.launch(Purse, { id: "purse", ...RESTART })).$with({ durable: true });
    await purse.deposit(1);
    const [restore, operator] = [await snapshot(server), await server.operator()];
    for (const _ of upTo(5)) await purse.deposit(10);
    await expect.poll(async () => (await infoOf(operator, MAIL)).state.messages).toBe(0);
    await restore();
    await expect
      .poll(() => logs("error"))
      .toEqual([expect.stringMatching(/gone back in time.*state of agent "purse"/)]);
    await purse.$send("deposit", 100);
    expect(await purse.deposit(1000)).toBe(1101);
    expect(logs("error")).toHaveLength(1);
  });

  test("an agent whose record went back to an earlier run restarts, and one with no policy ends", async () => {
    const server = await start();
    logged();
    const manager = await server.connect(OPTIONS);
    const earlier = await manager.launch(Sink, { id: "sink" });
    const restore = await snapshot(server);
    await earlier.$shutdown();
    const sink = await manager.launch(Sink, { id: "sink", ...RESTART });
    await sink.note("a");
    const newcomer = await manager.launch(Sink, { id: "newcomer" });
    await restore();
    const [{ reason, error }] = await manager.wait([newcomer]);
    expect([reason, error.message]).toEqual(["error", expect.stringContaining("gone back in time")]);
    await eventually(() => sink.$with({ durable: true }).note("b")).toBe(1);
  });

  test("an agent restarts although the restored record is that of a terminated one before it", async () => {
    const server = await start();
    logged();
    const manager = await server.connect(OPTIONS);
    await (await manager.launch(Sink, { id: "sink" })).$terminate();
    const restore = await snapshot(server);
    const sink = await manager.launch(Sink, { id: "sink", ...RESTART });
    await sink.note("a");
    await restore();
    await eventually(() => sink.$with({ durable: true }).note("b")).toBe(1);
  });

  test("an agent that lost nothing but the numbers of its mail goes on, and reads new mail", async () => {
    const [server, logs] = [await start(), logged()];
    const manager = await server.connect(OPTIONS);
    const notes = [];
    await manager.launch(new Sink(notes), { id: "sink" });
    let operator = await server.operator();
    const { message } = await operator.api(`STREAM.MSG.GET.${REGISTRY}`, {
      last_by_subj: "lyceum.default.registry.agent.sink",
    });
    const { mailbox } = JSON.parse(atob(message.data));
    const mail = (call) => {
      const message = {
        from: "_INBOX.peer.1-0",
        call,
        action: "note",
        terms: { oneWay: true },
        body: encodeValue([call], "args"),
      };
      return operator.request(`lyceum.default.mail.box.sink.${mailbox}`, encodeMailboxMessage(message));
    };
    const restore = await snapshot(server);
    operator = await server.operator();
    for (const call of [1, 2, 3]) await mail(call);
    await expect.poll(() => notes).toEqual([1, 2, 3]);
    await expect.poll(async () => (await infoOf(operator, MAIL)).state.messages).toBe(0);
    await restore();
    operator = await server.operator();
    for (const call of [4, 5, 6, 7, 8]) await mail(call);
    await expect.poll(() => notes).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
    expect(logs("error")).toEqual([expect.stringContaining("gone back in time")]);
  });

  test("calls from before neither hang nor delete the mail that now has their numbers", async () => {
    const server = await start();
    logged();
    let finish;
    class Slow extends Agent {
      work = action(() => new Promise((resolve) => (finish = resolve)));
    }
    const manager = await server.connect(OPTIONS);
    const [absent, other] = await Promise.all(["absent", "other"].map((id) => manager.register(Sink, { id })));
    const slow = await manager.launch(Slow, { id: "slow" });
    const restore = await snapshot(server);
    const abort = new AbortController();
    const running = slow
      .$with({ durable: true, timeout: 1000 })
      .work()
      .catch(() => {});
    await expect.poll(() => finish).toBeDefined();
    const cancelled = failure(absent.$with({ signal: abort.signal }).note("cancelled"));
    const waiting = failure(absent.note("waiting"));
    await absent.$send("note", "lost");
    // Other mail takes those numbers before the manager is back, on a port that it does not know.
    await restore(async () => {
      const { port } = server;
      server.port = undefined;
      const sender = await (await server.start()).connect();
      for (const note of upTo(6)) await sender.handle(other.$id).$send("note", note);
      await sender.close();
      await server.stop();
      server.port = port;
      abort.abort();
      finish();
    });
    expect([(await cancelled).code, (await waiting).code]).toEqual(["CANCELLED", "AGENT_LOST"]);
    await running;
    expect(await manager.wait([slow])).toMatchObject([{ reason: "error" }]);
    const notes = [];
    await manager.launch(new Sink(notes), { id: "other" });
    await expect.poll(() => notes).toEqual(upTo(6));
  });

  test("a task whose history went back ends for those who follow it", async () => {
    const server = await start();
    logged();
    class Asker extends Agent {
      ask = task(async (job) => {
        for (;;) await job.ask("More?");
      });
    }
    const asking = await (await (await server.connect(OPTIONS)).launch(Asker, { id: "asker" })).ask();
    const seen = [];
    const following = (async () => {
      for await (const { state } of asking.updates()) seen.push(state);
    })();
    const asked = (count) => expect.poll(() => seen.filter((state) => state === "input-required").length).toBe(count);
    await asked(1);
    const restore = await snapshot(server);
    for (const count of [2, 3, 4]) await asking.reply("yes").then(() => asked(count));
    await restore();
    await asking.reply("yes").catch(() => {});
    await following;
    expect(seen.at(-1)).toBe("failed");
  });

  test.for([
    [
      "the server comes back with an empty volume",
      async (server) => {
        await server.stop();
        rmSync(server.store, { recursive: true });
        await server.start();
      },
    ],
    [
      "the streams are deleted with no disconnect",
      async (server) => {
        const operator = await server.operator();
        for (const stream of [REGISTRY, MAIL]) await operator.api(`STREAM.DELETE.${stream}`);
      },
    ],
  ])("when %s, waiting calls end, agents come back, and launches work", async ([, lose]) => {
    const [server, logs] = [await start(), logged()];
    const [host, caller] = [await server.connect(OPTIONS), await server.connect(OPTIONS)];
    await host.launch(Purse, { id: "purse", ...RESTART });
    const purse = caller.handle("purse").$with({ durable: true });
    await (await caller.handle("purse").double(await purse.deposit(5))).result();
    const absent = await caller.register(Sink, { id: "absent" });
    const waiting = failure(absent.$with({ durable: true }).note("a"));
    await absent.$send("note", "b");
    await lose(server);
    expect((await waiting).message).toContain("store has lost it");
    await expect.poll(() => logs("error")).toEqual([expect.stringContaining("gone back in time")]);
    await expect.poll(() => purse.$status()).toBe("online");
    expect(await purse.deposit(1)).toBe(1);
    expect(await (await (await host.launch(Purse)).double(2)).result()).toBe(4);
  });

  test("the commands of docs/guides/operations/deployment.md back up a running namespace, and restore it", async () => {
    const server = await start();
    const env = {
      PATH: `${dirname(await goTool("nats"))}${delimiter}${process.env.PATH}`,
      // An empty home holds none of the user's contexts.
      HOME: scratchFolder(),
      NATS_URL: server.url,
      NATS_TIMEOUT: "60s",
    };
    const commands = blocksOf(read("docs/guides/operations/deployment.md")).filter(({ code }) =>
      code.includes("nats backup"),
    );
    const [backUp, restore] = commands.map(
      ({ code }) =>
        () =>
          promisify(execFile)("sh", ["-ec", code], { env, cwd: env.HOME }),
    );
    const [host, caller] = [await server.connect(), await server.connect()];
    const purse = await host.launch(Purse, { id: "purse" });
    const large = "x".repeat(1_500_000);
    await purse.keep(large);
    await purse.$with({ id: "first" }).deposit(7);
    const doubling = await purse.double(4);
    await doubling.result();
    const sink = await caller.register(Sink, { id: "sink" });
    await sink.$with({ durable: true }).$send("weigh", large);
    await host.launch(Purse, { id: "saver" }).then((saver) => saver.$schedule({ every: 200 }, "deposit", 1));
    await backUp();
    await caller.handle("purse").$with({ durable: true }).deposit(100);
    await sink.$send("weigh", "after the backup");

    await host.close();
    await restore();
    const [next, notes] = [await server.connect(), []];
    await next.launch(Purse, { id: "purse" });
    await next.launch(new Sink(notes), { id: "sink" });
    expect(await caller.handle("purse").$with({ id: "first" }).deposit(7)).toBe(7);
    expect(await caller.handle("purse").$with({ durable: true }).deposit(1)).toBe(8);
    expect(await caller.task(doubling.id).result()).toBe(8);
    await sink.weigh("new");
    expect(notes).toEqual([large.length, 3]);
    const saver = await next.launch(Purse, { id: "saver" });
    const saved = await saver.deposit(0);
    await expect.poll(() => saver.deposit(0)).toBeGreaterThan(saved + 2);
  });
});
