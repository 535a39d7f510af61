// The faults that users of keyed agents know, with real processes as hosts.

import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath, pathToFileURL } from "node:url";
import { Agent, action, task } from "lyceum";
import { expect, test } from "vitest";
import { mapBounded } from "../../dist/src/async/concurrency.js";
import { Notes } from "../fixtures/keyed.js";
import { lastRelease } from "../support/last-release.js";
import { CLI, useWorld } from "../support/world.js";

const LIMITS = { reconnectGrace: 500 };
const world = useWorld({ limits: LIMITS });

const fixture = (path) => fileURLToPath(new URL(path, import.meta.url));
const count = (length) => Array.from({ length }, (_, n) => n);
const made = (host) => host.output().match(/^made .*/gm) ?? [];

async function startHost(options = {}) {
  const settings = JSON.stringify({ limits: LIMITS, options });
  const host = world.node([fixture("fixtures/keyed-host.js"), settings], { KEYED_LOG: "1" });
  await host.printed(/Serving/);
  return host;
}

test("a hundred first calls to one key, from several processes, start one agent", async () => {
  const hosts = await Promise.all([startHost(), startHost(), startHost()]);
  const bare = await world.nats();
  const subject = `${world.namespace}.go`;
  // Each host is a caller too, and has its own connection, so five requests to start race for each key.
  const managers = await Promise.all([world.connect(), world.connect()]);
  for (const key of ["a", "b", "c"]) {
    bare.publish(subject, JSON.stringify({ key, calls: 20 }));
    await Promise.all(managers.flatMap((manager) => count(20).map((n) => manager.get(Notes, key).add(n))));
    await expect.poll(async () => (await managers[0].get(Notes, key).all()).length).toBe(100);
  }
  await expect.poll(() => hosts.flatMap(made).sort()).toEqual(["made a", "made b", "made c"]);
});

test("a call that arrives at any moment of an idle stop is answered once, and in order", async () => {
  const [first, second, caller] = await Promise.all([world.connect(), world.connect(), world.connect()]);
  const live = new Set();
  const overlaps = [];
  const stopping = new Map();
  class Brief extends Notes {
    onStart() {
      if (live.has(this.key)) overlaps.push(this.key);
      live.add(this.key);
      this.signal.addEventListener("abort", () => stopping.get(this.key)?.());
    }
    async onStop() {
      await sleep(2);
      live.delete(this.key);
    }
  }
  await Promise.all([first, second].map((host) => host.serve(Brief, { idle: 4 })));
  const ways = {
    plain: (handle, n) => handle.add(n),
    durable: (handle, n) => handle.$with({ durable: true }).add(n),
    oneWay: (handle, n) => handle.$send("add", n),
    named: (handle, n) => handle.$with({ id: `call-${n}` }).add(n),
    unqueued: (handle, n) => handle.$with({ ifOffline: "fail" }).add(n),
  };
  for (const [key, call] of Object.entries(ways)) {
    const handle = caller.get(Brief, key);
    let sent = 0;
    for (let moment = 0; moment < 40; moment++) {
      const stops = new Promise((resolve) => stopping.set(key, resolve));
      await Promise.all([call(handle, sent++), call(handle, sent++)]);
      // The first moments lie around the decision to stop, and the others follow the stop turn by turn.
      if (moment < 12) await sleep(moment);
      else await stops;
      for (let turn = 12; turn < moment; turn++) await (turn % 4 ? new Promise(setImmediate) : sleep(1));
    }
    await expect.poll(() => world.mailCount()).toBe(0);
    expect(await handle.all(), key).toEqual(count(sent));
  }
  expect(overlaps).toEqual([]);
});

test("hosts are replaced one by one under load: no call fails, and none runs twice", async () => {
  const serve = async () => {
    const host = world.node([CLI, "serve", fixture("../fixtures/keyed.js"), "--keyed", "Notes", "--idle", "10s"]);
    await host.printed(/Serving Notes by key/);
    return host;
  };
  const hosts = await Promise.all([serve(), serve()]);
  const manager = await world.connect();
  let isLoaded = true;
  const sent = count(12).map(() => 0);
  const load = Promise.all(
    sent.map(async (_, key) => {
      const notes = manager.get(Notes, String(key)).$with({ durable: key % 3 === 0 });
      while (isLoaded) {
        const [a, b] = [sent[key]++, sent[key]++];
        expect(await Promise.all([notes.add(a), notes.addSlowly(b, 30)])).toEqual([a + 1, b + 1]);
      }
    }),
  );
  const progress = async () => {
    const before = [...sent];
    await Promise.race([load, expect.poll(() => sent.every((now, key) => now > before[key] + 2)).toBe(true)]);
  };
  for (let round = 0; round < 3; round++) {
    await progress();
    if (round < 2) hosts.push(await serve());
    const old = hosts.shift();
    old.kill("SIGTERM");
    expect(await old.exited).toBe(0);
  }
  hosts[0].kill("SIGTERM");
  await hosts[0].exited;
  await serve();
  await progress();
  isLoaded = false;
  await load;
  for (const [key, length] of sent.entries())
    expect(await manager.get(Notes, String(key)).all()).toEqual(count(length));
});

test("a host dies with a thousand active keys, and the others take them without a storm of requests", async () => {
  const doomed = await startHost({ always: ["main"] });
  const keys = count(1000).map(String);
  const opener = await world.connect();
  await mapBounded(keys, 50, (key) => opener.get(Notes, key).add(key));
  await opener.close();
  const heirs = await Promise.all([startHost({ always: ["main"] }), startHost({ always: ["main"] })]);
  const manager = await world.connect();
  const durable = manager.get(Notes, "slow").$with({ durable: true });
  const slowCall = durable.addSlowly("kept", 300);

  // A subscriber to the API's subjects sees every request to JetStream that is not a write.
  const spy = await world.nats();
  const requests = spy.subscribe("$JS.API.>", { callback() {} });
  await spy.flush();
  doomed.kill("SIGKILL");
  const isTaken = () => new Set(heirs.flatMap(made).filter((line) => line !== "made slow")).size;
  await expect.poll(isTaken, { timeout: 120_000 }).toBe(1001);
  expect(await slowCall).toBe(1);
  await spy.flush();
  expect(requests.getReceived()).toBeLessThan(12 * keys.length);
  const shares = heirs.map((heir) => made(heir).length);
  expect(Math.min(...shares)).toBeGreaterThan(300);
  expect(shares[0] + shares[1]).toBeLessThanOrEqual(1002);
  await expect.poll(async () => Object.keys(await world.stored("registry", "keyed.Notes.host.*")).length).toBe(2);
  expect(await mapBounded(keys, 50, (key) => manager.get(Notes, key).all())).toEqual(keys.map((key) => [key]));
});

test("a durable task goes on elsewhere after its host's death, with no call and no mail", async () => {
  const doomed = await startHost();
  const manager = await world.connect();
  const job = await manager.get("Stuck", "a").work();
  await doomed.printed(/in the step/);
  class Stuck extends Agent {
    work = task({ durable: true }, (job) => job.step("one", () => "finished here"));
  }
  await manager.serve(Stuck);
  doomed.kill("SIGKILL");
  expect(await job.result()).toBe("finished here");
});

test("a full host whose agents all have work leaves new keys to the others", async () => {
  const [small, large, caller] = await Promise.all([world.connect(), world.connect(), world.connect()]);
  const gate = {};
  const opened = new Promise((resolve) => Object.assign(gate, { resolve }));
  const hostsOf = [];
  class Waiter extends Agent {
    constructor(host) {
      super();
      hostsOf.push(host);
    }
    wait = action(() => opened);
  }
  await small.serve(Waiter, { args: () => ["small"], maxAgents: 2 });
  await large.serve(Waiter, { args: () => ["large"] });
  const calls = count(30).map((key) => caller.get(Waiter, String(key)).wait());
  await expect.poll(() => hostsOf.length).toBe(30);
  expect(hostsOf.filter((host) => host === "small").length).toBeLessThanOrEqual(2);
  gate.resolve();
  await Promise.all(calls);
});

test("calls that wait with no host get a warning that names serve", async () => {
  const program = `import { connect } from "lyceum"; await (await connect()).get("Notes", "a").all();`;
  const caller = world.node(["--input-type=module", "--eval", program]);
  await caller.printed(/warn.*manager\.serve\(Notes\)/);
});

test("mail whose sender asks for no start, as the last release's does, starts its agent", async () => {
  const [host, caller] = await Promise.all([world.connect(), world.connect()]);
  await host.serve(Notes, { idle: 20 });
  await caller.get(Notes, "a").add("new");
  await expect.poll(() => caller.get(Notes, "a").$status()).toBe("offline");
  const { connect } = await import(pathToFileURL(join(await lastRelease(), "dist/src/index.js")).href);
  const old = await connect({ ...world.server.options, namespace: world.namespace });
  world.after(() => old.close());
  expect(await old.handle("Notes/a").add("old")).toBe(2);
});
