// Agents by key beside a launched one, and scheduled calls.
import { setTimeout as sleep } from "node:timers/promises";
import { Agent, action } from "lyceum";
import { check, drive } from "../harness/load.js";
import { Adder, start, Tally } from "./lyceum-setup.js";

/** How many agents the schedules are spread over. */
const ALARMS = 100;

export async function agent(options) {
  const { manager } = await start(options);
  let lateness = [];
  class Alarm extends Agent {
    ring = action((due) => void lateness.push(Date.now() - due));
  }
  await manager.launch(Adder, { id: "adder" });
  let served;
  return {
    /** Serves a type afresh, which stops the agents of the last turn. */
    async serve({ type, ...settings }) {
      await served?.close();
      served = await manager.serve({ Adder, Tally }[type], settings);
    },
    async launchAlarms() {
      for (let n = 0; n < ALARMS; n++) await manager.launch(Alarm, { id: `alarm-${n}` });
    },
    /** Waits for this many firings, and gives the milliseconds within which 99% came. */
    async lateness(count) {
      while (lateness.length < count) await sleep(20);
      check(lateness.length, count);
      const sorted = lateness.sort((a, b) => a - b);
      lateness = [];
      return sorted[Math.ceil(count * 0.99) - 1];
    },
  };
}

export async function caller(options) {
  const { manager } = await start(options);
  const [launched, keyed] = [manager.handle("adder"), manager.get(Adder, "one")];
  let keys = 0;
  const schedule = async (n, at) => {
    await manager.handle(`alarm-${n % ALARMS}`).$schedule({ at }, "ring", at);
    return n + 1;
  };
  return {
    launched: (load) => drive((n) => launched.add(n, 1), load),
    keyed: (load) => drive((n) => keyed.add(n, 1), load),
    firstCalls: (load) => drive((n) => manager.get(Tally, String(keys++)).add(n, 1), load),
    /** Schedules `count` calls, evenly between two times in epoch milliseconds. */
    schedule: ({ count, from, to }) =>
      drive((n) => schedule(n, Math.round(from + ((to - from) * n) / count)), { count }),
  };
}
