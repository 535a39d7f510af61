// `maxConcurrency` bounds the actions that run, and `maxQueue` those that wait. Past that, a call is refused at once.
import { setTimeout as sleep } from "node:timers/promises";
import { Agent, action, connect } from "lyceum";

class Centrifuge extends Agent {
  spin = action((tube) => sleep(200, `${tube} is done`));
}

const manager = await connect({ embedded: true });
const centrifuge = await manager.launch(Centrifuge, { maxConcurrency: 1, maxQueue: 2 });

const spins = ["A", "B", "C", "D"].map((tube) => centrifuge.spin(tube).catch((error) => error.code));
console.log(await Promise.all(spins));
await manager.close();

// Output:
// [ 'A is done', 'B is done', 'C is done', 'OVERLOADED' ]
