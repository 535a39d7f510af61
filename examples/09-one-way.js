// `$send` resolves once the agent or its mailbox holds the message. It does not wait for the action.
import { Agent, action, connect } from "lyceum";

class Logbook extends Agent {
  #entries = [];

  note = action((entry) => this.#entries.push(entry));
  read = action(() => this.#entries);
}

const manager = await connect({ embedded: true });
const logbook = await manager.register(Logbook, { id: "logbook" });
await logbook.$send("note", "sent while it was offline");

await manager.launch(Logbook, { id: "logbook" });
await logbook.$send("note", "sent while it ran");

// One caller's calls start in the order sent, so this sees both.
console.log(await logbook.read());
await manager.close();

// Output:
// [ 'sent while it was offline', 'sent while it ran' ]
