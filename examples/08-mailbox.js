// Calls to an agent that is not running wait in its mailbox, and start in order when it comes.
import { Agent, action, connect } from "lyceum";

class Printer extends Agent {
  #pages = 0;

  print = action((title) => `page ${++this.#pages}: ${title}`);
}

const manager = await connect({ embedded: true });
const printer = await manager.register(Printer, { id: "printer" });
const pages = [printer.print("abstract"), printer.print("methods")];

const impatient = printer.$with({ ifOffline: "fail" });
await impatient.print("poster").catch((error) => console.log(error.code));

await manager.launch(Printer, { id: "printer" });
console.log(await Promise.all(pages));

await printer.$terminate();
await printer.print("errata").catch((error) => console.log(error.code));
await manager.close();

// Output:
// AGENT_OFFLINE
// [ 'page 1: abstract', 'page 2: methods' ]
// AGENT_TERMINATED
