// `discover` lists agents by type or capability. `find` is one handle over all that match, as they come and go.
import { Agent, action, connect } from "lyceum";

class Microscope extends Agent {
  static capabilities = ["image"];

  image = action((sample) => `${sample}, imaged by ${this.id}`);
}

class ElectronMicroscope extends Microscope {
  static capabilities = ["nanometre"];
}

const manager = await connect({ embedded: true });
const optical = await manager.launch(Microscope, { id: "optical" });
await manager.launch(ElectronMicroscope, { id: "electron" });

const ids = async (query) => (await manager.discover(query)).map((handle) => handle.$id);
console.log(await ids({ type: Microscope }));
console.log(await ids({ type: Microscope, subclasses: false }));
console.log(await ids({ capabilities: ["image", "nanometre"] }));

const any = manager.find({ capabilities: ["image"] });
console.log((await Promise.all([any.image("pollen"), any.image("pollen")])).sort());
await optical.$shutdown();
console.log(await any.image("silk"));
await manager.close();

// Output:
// [ 'electron', 'optical' ]
// [ 'optical' ]
// [ 'electron' ]
// [ 'pollen, imaged by electron', 'pollen, imaged by optical' ]
// silk, imaged by electron
