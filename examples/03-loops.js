// A loop runs by itself, beside the actions, until its signal aborts.
import { setTimeout as sleep } from "node:timers/promises";
import { Agent, action, connect, loop } from "lyceum";

class Kettle extends Agent {
  #degrees = 20;
  #on = false;

  switchOn = action(() => {
    this.#on = true;
  });

  heat = loop(async (signal) => {
    while (this.#degrees < 80) {
      await sleep(10, undefined, { signal });
      if (this.#on) console.log(`${(this.#degrees += 20)} °C`);
    }
    this.shutdown();
  });
}

const manager = await connect({ embedded: true });
const kettle = await manager.launch(Kettle);
await kettle.switchOn();
const [{ reason }] = await manager.wait([kettle]);
console.log(`stopped by ${reason}`);
await manager.close();

// Output:
// 40 °C
// 60 °C
// 80 °C
// stopped by shutdown
