// What an agent launches through `this.manager` stops with it, newest first.
import { Agent, action, connect } from "lyceum";

class Pump extends Agent {
  constructor(liquid) {
    super();
    this.liquid = liquid;
  }

  dose = action((ml) => `${ml} ml of ${this.liquid}`);

  onStop() {
    console.log(`the ${this.liquid} pump stops`);
  }
}

class Mixer extends Agent {
  async onStart() {
    this.water = await this.manager.launch(Pump, { args: ["water"] });
    this.acid = await this.manager.launch(Pump, { args: ["acid"] });
  }

  mix = action(() => Promise.all([this.water.dose(90), this.acid.dose(10)]));

  onStop() {
    console.log("the mixer stops");
  }
}

const manager = await connect({ embedded: true });
const mixer = await manager.launch(Mixer);
console.log(await mixer.mix());
await mixer.$shutdown();
await manager.close();

// Output:
// [ '90 ml of water', '10 ml of acid' ]
// the mixer stops
// the acid pump stops
// the water pump stops
