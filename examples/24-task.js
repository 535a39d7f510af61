// A task is a long action that anyone can watch or cancel by its id.
import { setTimeout as sleep } from "node:timers/promises";
import { Agent, connect, task } from "lyceum";

class Sequencer extends Agent {
  sequence = task(async (job, total) => {
    for (let done = 1; done <= total; done++) {
      await sleep(50, undefined, { signal: job.signal });
      job.progress({ done, total });
    }
    return `${total} reads`;
  });
}

const manager = await connect({ embedded: true });
const sequencer = await manager.launch(Sequencer);

const short = await sequencer.sequence(2);
for await (const { state, progress, result } of short.updates()) console.log(state, progress ?? result ?? "-");

const { id } = await sequencer.sequence(10_000);
const long = manager.task(id);
await long.cancel();
console.log((await long.status()).state);
await manager.close();

// Output:
// submitted -
// working -
// working { done: 1, total: 2 }
// working { done: 2, total: 2 }
// completed 2 reads
// canceled
