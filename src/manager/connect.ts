import { scopes } from "../agent/scope.js";
import { untraced } from "../telemetry/spans.js";
import type { ConnectOptions, Manager } from "./types.js";

/** Connects to NATS, and gives the manager that launches and finds agents there. */
export async function connect(options: ConnectOptions = {}): Promise<Manager> {
  // Most of the library, and the NATS client, load here. Code that only defines or tests agents needs none of it.
  const [{ openHub }, { AgentManager }] = await Promise.all([import("./hub.js"), import("./manager.js")]);
  // A socket's callbacks inherit the context in which it was made, and would keep it for good.
  const hub = await untraced(() => scopes.run(undefined, () => openHub(options)));
  return new AgentManager(hub);
}
