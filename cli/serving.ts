// What `lyceum gateway` and `lyceum mcp` have in common: both offer running agents to outside clients.
import type { Manager } from "../src/agent/manager.js";
import { flushTelemetry } from "../src/telemetry/setup/setup.js";
import { quote } from "../src/wire/errors.js";
import { UsageError } from "./command.js";
import { connectWith } from "./connection.js";
import { startOwnTelemetry } from "./telemetry.js";

/** Starts telemetry under this service name, connects as the flags say, and ends both after `serve`. */
export async function serving<T>(
  serviceName: string,
  flags: Parameters<typeof connectWith>[0],
  serve: (manager: Manager) => Promise<T>,
): Promise<T> {
  const telemetry = await startOwnTelemetry(serviceName);
  let manager: Manager | undefined;
  try {
    manager = await connectWith(flags);
    return await serve(manager);
  } finally {
    await manager?.close().catch(() => {});
    await Promise.all([telemetry?.shutdown(), flushTelemetry()]);
  }
}

/** The actions that a repeated flag of the form ID/ACTION chooses, for each id that it names. */
export function actionsIn(flag: string, values: string[] | undefined, ids: string[]): Map<string, string[]> {
  const actions = new Map<string, string[]>();
  for (const value of values ?? []) {
    const [, id = "", action = ""] = /^(.+)\/(.+)$/s.exec(value) ?? [];
    if (!ids.includes(id)) {
      throw new UsageError(`${flag} takes ID/ACTION with one of the ids given, but got ${quote(value)}.`);
    }
    actions.set(id, [...(actions.get(id) ?? []), action]);
  }
  return actions;
}
