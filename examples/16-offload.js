// `offload` runs a module's function on a worker thread, so the agent keeps answering while it computes.
import { Agent, action, connect, offload } from "lyceum";

const primes = new URL("./agents/primes.js", import.meta.url);

class Mathematician extends Agent {
  #working = 0;

  countPrimes = action(async (below) => {
    this.#working++;
    return offload(primes, "countPrimes", below).finally(() => this.#working--);
  });

  working = action(() => this.#working);
}

const manager = await connect({ embedded: true });
const mathematician = await manager.launch(Mathematician);
const counting = mathematician.countPrimes(10_000_000);
console.log("jobs under way:", await mathematician.working());
console.log("primes:", await counting);
await manager.close();

// Output:
// jobs under way: 1
// primes: 664579
