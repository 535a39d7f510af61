// Schedules across outages and replacements, on each version of the server.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { Notes } from "../fixtures/keyed.js";
import { onEachServer } from "../support/servers.js";

const limits = { reconnectGrace: 500 };

/** The matching subjects of a stream, or nothing if it has none. */
async function stored(server, stream, subjects_filter) {
  const operator = await server.operator();
  const { state } = await operator.api(`STREAM.INFO.LYCEUM_default_${stream}`, { subjects_filter });
  await operator.close();
  return state.subjects;
}

onEachServer(({ start }) => {
  test("what falls due while every host and the server are down fires once afterwards", async () => {
    const server = await start();
    const before = await server.connect({ limits });
    await before.register(Notes, { id: "plain" });
    const at = Date.now() + 1500;
    await before.get(Notes, "once").$schedule({ at }, "add", "once");
    await before.handle("plain").$schedule({ at }, "add", "once");
    await before.get(Notes, "often").$schedule({ every: 300, id: "tick" }, "add", "tick");
    await before.get(Notes, "later").$schedule({ after: 3_600_000, id: "later" }, "add", "later");
    await before.close();
    await server.stop("SIGKILL");
    await sleep(at + 300 - Date.now());
    await server.start();

    const manager = await server.connect({ limits });
    const plain = await manager.launch(Notes, { id: "plain" });
    const often = manager.get(Notes, "often");
    // No host serves the key yet, so all its firings from here on become one too.
    await expect.poll(async () => (await often.$schedules())[0].nextAt).toBeGreaterThan(at + 900);
    await often.$unschedule("tick");
    await manager.serve(Notes);
    await expect.poll(() => manager.get(Notes, "once").$status()).toBe("online");
    await expect.poll(() => plain.all()).toEqual(["once"]);
    expect(await manager.get(Notes, "once").all()).toEqual(["once"]);
    expect(await often.all()).toEqual(["tick"]);
    expect(await manager.get(Notes, "later").$schedules()).toMatchObject([{ id: "later" }]);
  });

  test("schedules that have fired or were removed do not come back when the server is killed", async () => {
    const server = await start();
    const manager = await server.connect({ limits });
    const notes = await manager.launch(Notes, { id: "notes" });
    await notes.$schedule({ after: 0 }, "add", "fired");
    for (const text of ["first", "second"]) await notes.$schedule({ after: 3_600_000, id: "removed" }, "add", text);
    await notes.$unschedule("removed");
    await expect.poll(() => notes.all()).toEqual(["fired"]);
    await expect.poll(() => stored(server, "SCHEDULES", ">")).toBeUndefined();
    await server.stop("SIGKILL");
    await server.start();
    // The server has brought back the first version of each record.
    expect(Object.keys(await stored(server, "REGISTRY", "*.*.*.schedule.>"))).toHaveLength(2);
    expect(await notes.$schedules()).toEqual([]);
    expect(await notes.$unschedule("removed")).toBe(false);
  });

  test("a schedule that is removed while it waits for a host stays removed when the server is killed", async () => {
    const server = await start();
    const notes = (await server.connect({ limits })).get(Notes, "a");
    for (const text of ["first", "second"]) {
      await notes.$schedule({ after: 0, id: "removed" }, "add", text);
      await expect.poll(() => stored(server, "SCHEDULES", "*.*.*.timer.>")).toBeUndefined();
    }
    expect(await notes.$unschedule("removed")).toBe(true);
    await server.stop("SIGKILL");
    await server.start();
    expect(await notes.$schedules()).toEqual([]);
    expect(await stored(server, "SCHEDULES", ">")).toBeUndefined();
  });

  test("a host hands out the timers of a restored stream that has no consumer", async () => {
    const server = await start();
    const caller = await server.connect({ limits });
    const notes = await caller.register(Notes, { id: "notes" });
    await notes.$schedule({ after: 0 }, "add", "once");
    await (await server.operator()).api("CONSUMER.DELETE.LYCEUM_default_SCHEDULES.due");
    await (await server.connect({ limits })).launch(Notes, { id: "notes" });
    await expect.poll(() => notes.all()).toEqual(["once"]);
  });

  test("a schedule that is replaced or removed as it falls due is neither lost nor run twice", async () => {
    const server = await start();
    const [first, second, caller] = await Promise.all([1, 2, 3].map(() => server.connect({ limits })));
    await Promise.all([first, second].map((host) => host.serve(Notes, { idle: 50 })));
    const chain = caller.get(Notes, "chain");
    await chain.$schedule({ every: 100, id: "again" }, "again", 5);

    const due = Date.now() + 500;
    const race = async (n) => {
      const notes = caller.get(Notes, `race-${n}`);
      await notes.$schedule({ at: due, id: "x" }, "add", "old");
      // The server looks at its timers four times a second.
      await sleep(due - 20 + n * 4 - Date.now());
      const wasRemoved = n % 2 ? await notes.$unschedule("x") : undefined;
      await notes.$schedule({ after: 600, id: n % 2 ? "y" : "x" }, "add", "new");
      return { notes, expected: { true: /^new$/, false: /^new,old$/, undefined: /^new(,old)?$/ }[wasRemoved] };
    };
    const races = await Promise.all(Array.from({ length: 80 }, (_, n) => race(n)));
    const pending = async () =>
      (await stored(server, "REGISTRY", "*.*.*.schedule.>")) ??
      (await stored(server, "SCHEDULES", "*.*.*.due.>")) ??
      stored(server, "MAIL", ">");
    await expect.poll(pending, { interval: 100 }).toBeUndefined();
    for (const { notes, expected } of races) expect((await notes.all()).sort().join()).toMatch(expected);
    await expect.poll(() => chain.all()).toEqual([5, 4, 3, 2, 1]);
  });

  test("a firing that a dying process has taken is handed to another", async () => {
    const server = await start();
    const manager = await server.connect({ limits });
    const dying = await server.operator();
    const taken = dying.subscribe("lyceum.default.call.%.due", { queue: "hosts", max: 1 });
    await dying.flush();
    await manager.get(Notes, "a").$schedule({ after: 0 }, "add", "once");
    for await (const _ of taken);
    await dying.close();
    await manager.serve(Notes);
    await expect.poll(() => manager.get(Notes, "a").all(), { interval: 200 }).toEqual(["once"]);
  });

  test("a user with today's permissions calls a key, and hosts agents with no right to schedules", async () => {
    const streams = ["REGISTRY", "MAIL", "TASKS"].map((name) => `LYCEUM_default_${name}`);
    const api = streams.flatMap((name) => ["*.*", "*.*.*"].flatMap((verb) => [`${verb}.${name}`, `${verb}.${name}.>`]));
    const own = ["call.plain", "call.plain.*", "call.%.due", "peer.>"].map((subject) => `lyceum.default.${subject}`);
    const stores = ["registry", "mail", "tasks"].map((name) => `lyceum.default.${name}.>`);
    const key = "lyceum.default.call.Notes%2Fmine";
    const users = [
      { user: "all", password: "a" },
      {
        user: "kiosk",
        password: "k",
        permissions: { publish: [key, `${key}.*`], subscribe: ["_INBOX.>", "lyceum.default.peer.>"] },
      },
      {
        user: "host",
        password: "h",
        permissions: {
          publish: [...own, ...stores, "_INBOX.>", "$JS.API.INFO", ...api.map((subject) => `$JS.API.${subject}`)],
          subscribe: [...own, "_INBOX.>"],
        },
      },
    ];
    const server = await start(`jetstream { store_dir: $STORE }\nauthorization ${JSON.stringify({ users })}`);
    const as = (user) => server.connect({ nats: { user, pass: user[0] } });
    const [all, kiosk, host] = await Promise.all(["all", "kiosk", "host"].map(as));
    await all.serve(Notes);
    expect(await kiosk.get(Notes, "mine").add(1)).toBe(1);
    await expect(kiosk.get(Notes, "other").add(1)).rejects.toThrow(/denied permission/);
    const plain = await host.launch(Notes, { id: "plain" });
    await expect(plain.$schedule({ after: 0 }, "add", "no")).rejects.toThrow(/denied permission/);
    // The host that is not permitted gets some of these first.
    const notes = [1, 2, 3, 4, 5, 6, 7, 8];
    for (const note of notes) await all.handle("plain").$schedule({ every: 1000 }, "add", note);
    await expect.poll(async () => (await plain.all()).length, { interval: 100 }).toBeGreaterThanOrEqual(16);
    expect(new Set(await plain.all())).toEqual(new Set(notes));
  });
});
