// A plain function becomes an agent with one action, `run`. Its id is its address.
import { Agent, connect } from "lyceum";

const Shouter = Agent.from((text) => `${text.toUpperCase()}!`, { type: "Shouter" });

const manager = await connect({ embedded: true });
await manager.launch(Shouter, { id: "shouter@lab.example" });

// Any process in the namespace could do this.
console.log(await manager.handle("shouter@lab.example").run("hello"));
await manager.close();

// Output:
// HELLO!
