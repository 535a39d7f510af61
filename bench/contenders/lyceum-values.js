// One large value as an argument, and as a result.
import { Agent, action } from "lyceum";
import { check } from "../harness/load.js";
import { payloadHolder, timed } from "../harness/payload.js";
import { start } from "./lyceum-setup.js";

const { held, commands } = payloadHolder();

class Shelf extends Agent {
  put = action((value) => (held.value = value).length);
  get = action(() => held.value);
}

export async function agent(options) {
  await (await start(options)).manager.launch(Shelf, { id: "shelf" });
  return commands;
}

export async function caller(options) {
  const shelf = (await start(options)).manager.handle("shelf");
  return {
    ...commands,
    put: () => timed(async () => check(await shelf.put(held.value), held.value.length)),
    get: () => timed(async () => (held.value = await shelf.get())),
  };
}
