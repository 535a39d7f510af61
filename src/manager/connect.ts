import { scopes } from "../agent/scope.js";
import { untraced } from "../telemetry/spans.js";
import { openHub } from "./hub.js";
import { AgentManager } from "./manager.js";
import type { ConnectOptions, Manager } from "./types.js";

/** Connects to NATS, and gives the manager that launches and finds agents there. */
export async function connect(options: ConnectOptions = {}): Promise<Manager> {
  // A socket's callbacks inherit the context in which it was made, and would keep it for good.
  const hub = await untraced(() => scopes.run(undefined, () => openHub(options)));
  return new AgentManager(hub);
}
