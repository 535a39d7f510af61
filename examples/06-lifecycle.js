// The order of an agent's life: onStart, then loops and calls; at a stop the signal, the loops' ends, then onStop.
import { once } from "node:events";
import { Agent, action, connect, loop } from "lyceum";

class Telescope extends Agent {
  onStart() {
    console.log("onStart: opening the dome");
  }

  track = loop(async (signal) => {
    console.log("loop: tracking");
    await once(signal, "abort");
    console.log("loop: ended");
  });

  expose = action(() => console.log("action: exposing"));

  onStop(reason) {
    console.log(`onStop (${reason}): closing the dome`);
  }
}

const manager = await connect({ embedded: true });
const telescope = await manager.launch(Telescope);
await telescope.expose();
await telescope.$shutdown();

// With a generated id, a stop is for good. A chosen id would be "offline", and keep its mailbox.
console.log(await telescope.$status());
await manager.close();

// Output:
// onStart: opening the dome
// loop: tracking
// action: exposing
// loop: ended
// onStop (shutdown): closing the dome
// terminated
