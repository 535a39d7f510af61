import { Agent, action, loop, state } from "lyceum";
import { describe, expect, test } from "vitest";
import { decodeValue } from "../../../dist/src/wire/value-reader.js";
import { Account, Journal } from "../../fixtures/agents.js";
import { failure, useWorld } from "../../support/world.js";

const world = useWorld();
const upTo = (length) => Array.from({ length }, (_, n) => n);

/** Reads the state of agent "a" from the server, with the number of its write. */
async function storedState() {
  const query = JSON.stringify({ last_by_subj: `lyceum.${world.namespace}.registry.state.a` });
  const answer = await (await world.nats()).request(
    `$JS.API.STREAM.MSG.GET.LYCEUM_${world.namespace}_REGISTRY`,
    query,
    { timeout: 20_000 },
  );
  const { seq, data } = answer.json().message;
  const [cell] = decodeValue(Buffer.from(data, "base64")).cells.values();
  return { write: seq, value: cell && decodeValue(cell.bytes, String) };
}

class Notebook extends Agent {
  notes = state([]);
  gates = new Map();
  add = action((note) => this.notes.value.push(note));
  read = action(() => this.notes.value);
  idle = action(() => "idle");
  addAndThrow = action((note) => {
    this.notes.value.push(note);
    throw new Error("after the change");
  });
  addFunction = action(() => this.notes.value.push(() => {}));
  addAndWait = action((note) => {
    this.notes.value.push(note);
    return new Promise((resolve) => this.gates.set(note, resolve));
  });
  addAndAsk = action((note, peer, ...args) => {
    this.notes.value.push(note);
    return peer.$call(...args);
  });
}

/** Answers at once, except the calls whose number is in `slow`. */
class Desk extends Agent {
  ran = [];

  constructor(slow = []) {
    super();
    this.slow = slow;
  }

  handle = action((n) => {
    this.ran.push(n);
    return this.slow.includes(n) ? new Promise(() => {}) : n;
  });
}

describe("state", () => {
  test("is stored before the reply, only when it changed, and in shared writes", async () => {
    const notebook = await (await world.connect()).launch(Notebook, { id: "a" });
    await notebook.add("first");
    const first = await storedState();
    expect(first.value).toEqual(["first"]);
    await notebook.read();
    expect((await storedState()).write).toBe(first.write);
    await Promise.all(upTo(1000).map((n) => notebook.add(n)));
    const last = await storedState();
    expect(last.value).toEqual(["first", ...upTo(1000)]);
    expect(last.write - first.write).toBeLessThan(200);
  });

  test("is loaded before onStart, and may hold handles", async () => {
    class Reader extends Notebook {
      onStart() {
        return this.notes.value[0]?.write("seen in onStart");
      }
    }
    const manager = await world.connect();
    const journal = await manager.launch(Journal);
    const reader = await manager.launch(Reader, { id: "a" });
    await reader.add(journal);
    await reader.$shutdown();
    await manager.launch(Reader, { id: "a" });
    expect(await journal.read()).toEqual(["seen in onStart"]);
  });

  test("keeps what an action changed before it threw, and what a running one has changed so far", async () => {
    const instance = new Notebook();
    const notebook = await (await world.connect()).launch(instance, { id: "a" });
    await failure(notebook.addAndThrow("thrown"));
    expect((await storedState()).value).toEqual(["thrown"]);
    const running = notebook.addAndWait("running");
    await notebook.add("done");
    expect((await storedState()).value).toEqual(["thrown", "running", "done"]);
    instance.gates.get("running")();
    await running;
  });

  test("that can't be encoded fails the calls that used it, and goes back to its last stored value", async () => {
    const instance = new Notebook();
    const notebook = await (await world.connect()).launch(instance, { id: "a" });
    await notebook.add("kept");
    const undone = failure(notebook.addAndWait("undone"));
    expect(await failure(notebook.addFunction())).toMatchObject({
      code: "UNSERIALIZABLE",
      message: expect.stringContaining("notes.value[2] is a function"),
    });
    instance.gates.get("undone")();
    expect((await undone).code).toBe("UNSERIALIZABLE");
    expect((await failure(notebook.$with({ durable: true }).addFunction())).code).toBe("UNSERIALIZABLE");
    expect(await notebook.read()).toEqual(["kept"]);
  });

  test("that the server refuses fails the call, and stops the agent", async () => {
    const manager = await world.connect();
    const notebook = await manager.launch(Notebook, { id: "a" });
    const nats = await world.nats();
    const api = async (verb, body) =>
      (
        await nats.request(`$JS.API.STREAM.${verb}.LYCEUM_${world.namespace}_REGISTRY`, body, { timeout: 20_000 })
      ).json();
    await api("UPDATE", JSON.stringify({ ...(await api("INFO")).config, max_msg_size: 2000 }));
    expect(await failure(notebook.add("x".repeat(5000)))).toMatchObject({
      code: "UNAVAILABLE",
      message: expect.stringContaining("could not be stored"),
    });
    expect(await manager.wait([notebook])).toMatchObject([{ reason: "error" }]);
  });

  test("that a loop changes is stored too", async () => {
    class Ticker extends Agent {
      note = state("initial");
      changing = loop(() => {
        this.note.value = "changed";
        return new Promise((resolve) => this.signal.addEventListener("abort", resolve));
      });
    }
    await (await world.connect()).launch(Ticker, { id: "a" });
    await expect.poll(async () => (await storedState()).value).toBe("changed");
  });

  test("is migrated from an older version, and never opened by code that can't read it", async () => {
    const withState = (options) =>
      class Versioned extends Notebook {
        notes = state([], options);
      };
    const manager = await world.connect();
    const old = await manager.launch(Notebook, { id: "a" });
    await old.add("one");
    await old.$shutdown();
    await expect(manager.launch(withState({ version: 2 }), { id: "a" })).rejects.toThrow(/version 1.*migrate/);
    const migrate = (notes, from) => notes.map((text) => ({ text, from }));
    const migrated = await manager.launch(withState({ version: 2, migrate }), { id: "a" });
    await migrated.add("two");
    await migrated.$shutdown();
    await expect(manager.launch(Notebook, { id: "a" })).rejects.toThrow(/version 2.*newer code/);
    expect((await storedState()).value).toEqual([{ text: "one", from: 1 }, "two"]);
  });
});

describe("a named call", () => {
  test("runs once, whether its repeat comes during it, after it or after a restart", async () => {
    const manager = await world.connect();
    const instance = new Notebook();
    const notebook = await manager.launch(instance, { id: "a" });
    const call = (options) => notebook.$with({ id: "order-1", ...options }).addAndWait("once");
    const during = [call(), call(), call({ durable: true })];
    await expect.poll(() => instance.gates.size).toBe(1);
    instance.gates.get("once")("answer");
    expect(await Promise.all([...during, call()])).toEqual(Array(4).fill("answer"));
    await notebook.$shutdown();
    const mailed = call();
    await manager.launch(Notebook, { id: "a" });
    expect([await mailed, await call({ durable: true }), await notebook.read()]).toEqual([
      "answer",
      "answer",
      ["once"],
    ]);
    await expect.poll(() => world.mailCount()).toBe(0);
  });

  test("that threw gives its repeat the same error", async () => {
    const notebook = await (await world.connect()).launch(Notebook);
    for (const _ of upTo(2))
      await expect(notebook.$with({ id: "x" }).addAndThrow(1)).rejects.toThrow("after the change");
    expect(await notebook.read()).toEqual([1]);
  });
});

describe("a durable call", () => {
  test("is repeated after a crash, and changes the state once", async () => {
    const manager = await world.connect();
    const journal = await manager.launch(Journal);
    const account = await manager.launch(Account, { id: "a", executor: "process", restart: {} });
    expect(await account.$with({ durable: true }).depositAndAsk(5, journal)).toBe(5);
    expect([await journal.read(), (await account.read()).total]).toEqual([["deposit", "deposit"], 5]);
  });

  test("is never half stored by the commit of another call", async () => {
    const instance = new Notebook();
    const notebook = await (await world.connect()).launch(instance, { id: "a" });
    const durable = notebook.$with({ durable: true }).addAndWait("durable");
    const plain = notebook.add("plain");
    expect(await notebook.idle()).toBe("idle");
    expect((await storedState()).value).toEqual([]);
    instance.gates.get("durable")();
    await Promise.all([durable, plain]);
    expect((await storedState()).value).toEqual(["durable", "plain"]);
  });

  test("may call back into its own agent", async () => {
    const notebook = await (await world.connect()).launch(Notebook, { id: "a" });
    expect(await notebook.$with({ durable: true }).addAndAsk("outer", notebook, "add", "inner")).toBe(2);
    expect((await storedState()).value).toEqual(["outer", "inner"]);
  });

  test("that a library ends at a stop runs again, and does not keep onStop's changes from being stored", async () => {
    class APIUserAbortError extends Error {}
    let runs = 0;
    class Writer extends Agent {
      notes = state([]);
      write = action(async () => {
        const notes = this.notes.value;
        if (++runs === 1)
          await new Promise((_, reject) => (this.signal.onabort = () => reject(new APIUserAbortError())));
        return notes;
      });
      onStop() {
        this.notes.value.push("stopped");
      }
    }
    const manager = await world.connect();
    const writer = await manager.launch(Writer, { id: "a" });
    const durable = writer.$with({ durable: true }).write();
    await expect.poll(() => runs).toBe(1);
    await writer.$shutdown();
    await manager.launch(Writer, { id: "a" });
    expect(await durable).toEqual(["stopped"]);
  });

  test("that a stop cuts short leaves no trace, and runs whole in the next run", async () => {
    const manager = await world.connect({ limits: { durableTries: 1 } });
    const [first, second] = [new Notebook(), new Notebook()];
    const notebook = await manager.launch(first, { id: "a", shutdownGrace: 10 });
    const durable = notebook.$with({ durable: true }).addAndWait("durable");
    await expect.poll(() => first.gates.size).toBe(1);
    await notebook.$shutdown();
    await manager.launch(second, { id: "a" });
    await expect.poll(() => second.gates.size).toBe(1);
    second.gates.get("durable")("second run");
    expect([await durable, await notebook.read()]).toEqual(["second run", ["durable"]]);
  });

  test.each([[[0]], [[30]], [[9, 10, 250, 399]]])(
    "that still runs keeps its mailbox message: calls %j of 400",
    async (slow) => {
      const manager = await world.connect();
      const desk = (await manager.register(Desk, { id: "a" })).$with({ durable: true });
      const calls = upTo(400).map((n) => desk.handle(n));
      await expect.poll(() => world.mailCount()).toBe(400);
      await manager.launch(new Desk(slow), { id: "a", shutdownGrace: 10 });
      await Promise.all(calls.filter((_, n) => !slow.includes(n)));
      await desk.$shutdown();
      await expect.poll(() => world.mailCount()).toBe(slow.length);

      const next = new Desk();
      await manager.launch(next, { id: "a" });
      expect(await Promise.all(calls)).toEqual(upTo(400));
      expect(next.ran).toEqual(slow);
    },
  );

  test("that crashes its agent every time is set aside, and the mail behind it goes on", async () => {
    const manager = await world.connect({ limits: { durableTries: 3 } });
    const account = (await manager.register(Account, { id: "a" })).$with({ durable: true });
    const calls = [account.deposit(1, "before"), failure(account.poison()), account.deposit(2, "behind")];
    await expect.poll(() => world.mailCount()).toBe(3);
    await manager.launch(Account, { id: "a", executor: "process", restart: { max: 5, backoff: 1 } });
    expect(await Promise.all(calls)).toMatchObject([
      1,
      { code: "AGENT_LOST", message: expect.stringContaining("set aside") },
      3,
    ]);
    expect(Object.keys(await world.stored("registry", "parked.>"))).toHaveLength(1);
  });

  test("leaves nothing behind once it is answered", async () => {
    const notebook = await (await world.connect()).launch(Notebook, { id: "a" });
    await Promise.all(upTo(500).map((n) => notebook.$with({ durable: true }).add(n)));
    expect(await notebook.read()).toEqual(upTo(500));
    await expect.poll(() => world.mailCount()).toBe(0);
    expect(await world.stored("registry", "receipt.>")).toEqual({});
  });
});
