// `connect()`, the way into the library for a program that launches or calls agents.
import type { ConnectOptions, Manager } from "../agent/manager.js";
import { inCleanContext } from "../async/clean-context.js";
import { checkKeys } from "../wire/option-checks.js";

const OPTIONS: (keyof ConnectOptions)[] = [
  "servers",
  "namespace",
  "embedded",
  "nats",
  "credsFile",
  "nkeyFile",
  "connection",
  "replicas",
  "streams",
  "limits",
  "monitor",
  "domain",
  "webhooks",
];

/** Connects to NATS, and gives the manager that launches and finds agents there. */
export async function connect(options: ConnectOptions = {}): Promise<Manager> {
  checkKeys("connect()", options, OPTIONS);
  const given: ConnectOptions = Object.fromEntries(OPTIONS.map((key) => [key, options[key]]));
  // Most of the library, and the NATS client, load here. Code that only defines or tests agents needs none of it.
  const [{ openMembership }, { AgentManager }] = await Promise.all([
    import("./membership.js"),
    import("./agent-manager.js"),
  ]);
  // A socket's callbacks inherit the context in which it was made, and would keep it for good.
  const membership = await inCleanContext(() => openMembership(given));
  return new AgentManager(membership);
}
