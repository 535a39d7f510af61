// An async generator is a stream. A slow reader pauses it, and leaving the loop stops it, even if it is endless.
import { Agent, action, connect } from "lyceum";

class Sequences extends Agent {
  fibonacci = action(async function* () {
    try {
      for (let [a, b] = [0n, 1n]; ; [a, b] = [b, a + b]) yield a;
    } finally {
      console.log("the producer has stopped");
    }
  });
}

const manager = await connect({ embedded: true });
const sequences = await manager.launch(Sequences);

const numbers = [];
for await (const number of await sequences.fibonacci()) {
  if (number > 100n) break;
  numbers.push(number);
}
console.log(numbers.join(" "));
await manager.close();

// Output:
// 0 1 1 2 3 5 8 13 21 34 55 89
// the producer has stopped
