// A timer runs at once and then at an interval. A slow run delays the next; they never overlap.
import { Agent, connect, timer } from "lyceum";

class Sensor extends Agent {
  #readings = 0;

  sample = timer(50, () => {
    console.log(`reading ${++this.#readings}`);
    if (this.#readings === 3) this.shutdown();
  });
}

const manager = await connect({ embedded: true });
await manager.wait([await manager.launch(Sensor)]);
await manager.close();

// Output:
// reading 1
// reading 2
// reading 3
