// The runs of each agent that ended by an error or with their process. An agent's record forgets that at the next
// start, so it is kept under a key of its own, for the doctor and for the callers who lost a call with that run.
import { FORMAT } from "../../wire/envelope.js";
import { readJsonObject } from "../../wire/json.js";
import { textOf, token } from "../nats/subjects.js";
import type { StreamStore } from "../storage/stream-store.js";
import type { Ended } from "./agent-record.js";

const KEPT_FOR = 3_600_000;
const MAX_LATEST = 10;
const MAX_ERROR = 600;

/** How a run ended, with the line at which its error was made. */
export interface PlacedEnding extends Ended {
  place?: string | undefined;
}

/** What is stored for one agent. */
export interface StoredCrashes {
  count: number;
  /** Oldest first. `at` is in epoch milliseconds. */
  latest: (Omit<PlacedEnding, "gaveUp"> & { run: string; at: number })[];
}

const keyOf = (id: string) => `crashes.${token(id)}`;

export class CrashLog {
  constructor(private readonly store: StreamStore) {}

  /** Notes a run's end, unless that is noted already. It never rejects: nothing may fail for want of this note. */
  async add(id: string, run: string, { reason, error, place }: PlacedEnding): Promise<void> {
    try {
      const { count = 0, latest = [] } = (await this.read(id)) ?? {};
      if (latest.some((crash) => crash.run === run)) return;
      const crash = { run, at: Date.now(), reason, error: error?.slice(0, MAX_ERROR), place };
      const stored = { v: FORMAT, count: count + 1, latest: [...latest, crash].slice(-MAX_LATEST) };
      await this.store.put(keyOf(id), Buffer.from(JSON.stringify(stored)), { ttl: KEPT_FOR });
    } catch {}
  }

  /** `storedAt` is the time of the last crash by the server's clock. */
  async read(id: string): Promise<(StoredCrashes & { storedAt: number }) | undefined> {
    const entry = await this.store.last(keyOf(id));
    const bytes = entry && (await this.store.load(entry));
    const stored = bytes?.length ? readJsonObject(bytes) : undefined;
    if (!entry || stored?.v !== FORMAT) return undefined;
    return { ...(stored as unknown as StoredCrashes), storedAt: entry.time };
  }

  /** What ended a run, if that is known. It never rejects. */
  async causeOf(id: string, run: string): Promise<string | undefined> {
    const crashes = await this.read(id).catch(() => undefined);
    return crashes?.latest.find((crash) => crash.run === run)?.error;
  }

  /** The agents that have crashed in the last hour. */
  async ids(): Promise<string[]> {
    const keys = await this.store.pages.list("crashes.*");
    return [...(keys?.keys() ?? [])].map((key) => textOf(key.slice("crashes.".length)));
  }
}
