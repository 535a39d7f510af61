// Sums keyed agents by type for `lyceum ps`, since a type may have millions of keys.
import { HostEntries, servedTypes } from "../../src/exchange/registry/keyed/host-entries.js";
import { typeInId } from "../../src/exchange/registry/keyed/keyed-names.js";
import type { Caller } from "../../src/handle/caller.js";
import type { InspectedAgent } from "./agent-inspection.js";
import { printTable } from "./output.js";

const COUNTS = ["hosts", "keys", "active", "blocked", "lost", "failed", "running", "queued", "tasks", "mail"] as const;

/** The agents of one keyed type. `failed` counts those whose last run ended with an error. */
export type KeyedSum = { type: string } & Record<(typeof COUNTS)[number], number>;

export class KeyedSums {
  private constructor(private readonly byType: Map<string, KeyedSum>) {}

  /** Sums with no agents yet, for every type that has been served. */
  static async open({ exchange: { stores, registry } }: Caller): Promise<KeyedSums> {
    const byType = new Map<string, KeyedSum>();
    for (const type of (await servedTypes(stores.registry)).sort()) {
      const listed = await new HostEntries(stores.registry, type).list();
      const hosts = await registry.onlineOf(listed.map((owner) => ({ owner })));
      const zeros = Object.fromEntries(COUNTS.map((name) => [name, 0]));
      byType.set(type, { type, ...zeros, hosts: hosts.length } as KeyedSum);
    }
    return new KeyedSums(byType);
  }

  /** The types that have keys, and those with only hosts if they are the `type` asked for, or none is. */
  list(type: string | undefined): KeyedSum[] {
    return [...this.byType.values()].filter(
      (sum) => sum.keys > 0 || (sum.hosts > 0 && sum.type === (type ?? sum.type)),
    );
  }

  /** False if the agent is not a keyed one. */
  add({ record, condition, mail, inspection }: InspectedAgent): boolean {
    const sum = typeInId(record.id) === record.type ? this.byType.get(record.type) : undefined;
    if (!sum) return false;
    sum.keys++;
    if (condition === "blocked" || condition === "lost") sum[condition]++;
    else if (record.status === "online") sum.active++;
    else if (record.ending?.reason === "error") sum.failed++;
    for (const name of ["running", "queued", "tasks"] as const) sum[name] += inspection?.[name] ?? 0;
    sum.mail += mail;
    return true;
  }
}

export function printKeyedSums(sums: KeyedSum[]): Promise<void> {
  return printTable(
    ["KEYED TYPE", ...COUNTS.map((name) => name.toUpperCase())],
    sums.map((sum) => [sum.type, ...COUNTS.map((name) => String(sum[name]))]),
  );
}
