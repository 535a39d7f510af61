// `state` is stored before each reply, and is there again at the next launch of that id, even in a newer shape.
import { Agent, action, connect, state } from "lyceum";

class Tally extends Agent {
  seen = state(0);

  count = action(() => ++this.seen.value);
}

class TallyBySpecies extends Agent {
  seen = state({}, { version: 2, migrate: (total) => ({ unknown: total }) });

  count = action((species) => {
    this.seen.value[species] = (this.seen.value[species] ?? 0) + 1;
    return this.seen.value;
  });
}

const manager = await connect({ embedded: true });
for (let run = 1; run <= 2; run++) {
  const tally = await manager.launch(Tally, { id: "birds" });
  console.log(`run ${run}:`, await tally.count());
  await tally.$shutdown();
}

// The class has a new name, so Lyceum warns once that it takes over the state of a Tally.
const tally = await manager.launch(TallyBySpecies, { id: "birds" });
console.log("run 3:", await tally.count("wren"));
await manager.close();

// Output:
// run 1: 1
// run 2: 2
// run 3: { unknown: 2, wren: 1 }
