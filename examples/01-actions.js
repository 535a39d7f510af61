// Actions are the fields that a handle can call. A schema checks the arguments before the action runs.
import { Agent, action, connect } from "lyceum";
import { z } from "zod";

class Freezer extends Agent {
  #samples = new Map();

  store = action({ description: "Stores a sample", input: [z.string(), z.number().positive()] }, (name, grams) => {
    this.#samples.set(name, grams);
  });

  contents = action(() => this.#samples);

  take = action((name) => {
    if (!this.#samples.delete(name)) throw new RangeError(`There is no ${name}`);
  });
}

const manager = await connect({ embedded: true });
const freezer = await manager.launch(Freezer);

await freezer.store("yeast", 12);
console.log(await freezer.contents());

// The framework's failures have a code. What an action throws keeps its name and message.
await freezer.store("mould", -1).catch((error) => console.log(error.code));
await freezer.take("algae").catch((error) => console.log(`${error.name}: ${error.message}`));

const { actions } = await freezer.$describe();
console.log(actions.map(({ name }) => name));
await manager.close();

// Output:
// Map(1) { 'yeast' => 12 }
// INVALID_ARGUMENT
// RangeError: There is no algae
// [ 'store', 'contents', 'take' ]
