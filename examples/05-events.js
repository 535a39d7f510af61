// An event's handler runs after `set()`. Several sets before it starts make one run, which suits batching.
import { Agent, action, connect, event } from "lyceum";

class Archive extends Agent {
  #unsaved = [];

  add = action((...entries) => {
    for (const entry of entries) {
      this.#unsaved.push(entry);
      this.changed.set();
    }
  });

  changed = event(() => {
    console.log("saving", this.#unsaved.splice(0));
    this.shutdown();
  });
}

const manager = await connect({ embedded: true });
const archive = await manager.launch(Archive);
await archive.add("a", "b", "c");
await manager.wait([archive]);
await manager.close();

// Output:
// saving [ 'a', 'b', 'c' ]
