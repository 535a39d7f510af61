// Many agents in one process, and many calls queued at one agent.
import { Agent, action } from "lyceum";
import { check, drive } from "../harness/load.js";
import { Adder, start } from "./lyceum-setup.js";

const RARE = 10;

/** The few that a narrow discovery looks for. */
class Rare extends Agent {}

/** Starts no work before `gate` resolves, and fails a call that comes out of order. */
class Queue extends Agent {
  #next = 0;
  #gate;

  constructor(gate) {
    super();
    this.#gate = gate;
  }

  add = action(async (n) => {
    check(n, this.#next++);
    await this.#gate;
    return n + 1;
  });
}

/** A manager that `open` replaces with one in another namespace, so that a warm process can start afresh. */
async function reopening(options) {
  const current = await start(options);
  current.open = async (namespace) => {
    await current.manager.close();
    current.manager = (await start({ ...options, namespace })).manager;
  };
  return current;
}

export async function agent(options) {
  const current = await reopening(options);
  let release;
  return {
    open: current.open,
    launch: (count) =>
      drive(async (n) => Number((await current.manager.launch(Adder, { id: String(n) })).$id) + 1, { count }),
    async launchRare() {
      for (let n = 0; n < RARE; n++) await current.manager.launch(Rare, { id: `rare-${n}` });
    },
    /** Makes calls to "queue" wait, in its mailbox or behind its `maxConcurrency`, until `release`. */
    async hold(place) {
      const { manager } = current;
      if (place === "mailbox") {
        await manager.register(Queue, { id: "queue" });
        release = async () => void (await manager.launch(Queue, { id: "queue" }));
      } else {
        const gate = new Promise((resolve) => (release = resolve));
        await manager.launch(Queue, { id: "queue", args: [gate], maxConcurrency: 1 });
      }
    },
    release: () => release(),
  };
}

export async function caller(options) {
  const current = await reopening(options);
  let handles = [];
  let answers;
  const spread = (load) => drive((n) => handles[n % handles.length].add(n, 1), load);
  return {
    open: current.open,
    calls: spread,
    /** Takes a handle to each agent, and calls each once. */
    meet(count) {
      handles = Array.from({ length: count }, (_, n) => current.manager.handle(String(n)));
      return spread({ count });
    },
    discover({ ms }) {
      const expected = Array.from({ length: RARE }, (_, n) => `rare-${n}`).join();
      const discover = async (n) => {
        const found = await current.manager.discover({ type: "Rare" });
        check(found.map((handle) => handle.$id).join(), expected);
        return n + 1;
      };
      return drive(discover, { ms, inFlight: 1 });
    },
    /** One caller's calls keep their order, so once the last is held, all are. */
    async enqueue(count) {
      const queue = current.manager.handle("queue");
      answers = Promise.all(Array.from({ length: count - 1 }, (_, n) => queue.add(n)));
      await Promise.race([queue.$send("add", count - 1), answers]);
    },
    async answered() {
      for (const [n, answer] of (await answers).entries()) check(answer, n + 1);
      answers = undefined;
    },
  };
}
