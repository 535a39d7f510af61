// Cleans up after agents that are gone: marks dead ones as ended, and deletes expired records and stray message parts.
import { mapBounded } from "../../async/concurrency.js";
import { pause } from "../../async/timers.js";
import { report } from "../../telemetry/reports.js";
import { token } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import { mailboxKey } from "../storage/keys.js";
import type { Stores } from "../storage/stores.js";
import type { AgentRecord } from "./agent-record.js";
import type { Registry, Versioned } from "./registry.js";
import { SweepLease } from "./sweep/sweep-lease.js";
import { addNote, isDue, type RangeNote, readNotes, writeNotes } from "./sweep/sweep-notes.js";

export interface SweeperServices {
  readonly transport: Pick<Transport, "limits" | "connected" | "signal">;
  readonly stores: Stores;
  readonly registry: Registry;
}

const HOUR = 3_600_000;
/** A sweep deals with this many records between two chances to rest, and with this many of them at once. */
const STEP = 64;
const AT_ONCE = 4;
/** After working for the shorter time it rests for as long as it worked, up to the longer. */
const REST = { least: 20, most: 250 };
/** A long sweep stores its notes this often, so that another can go on from there. */
const NOTE_INTERVAL = 10_000;

/** Ends a sweep whose lease another host has taken. */
class LeaseLost extends Error {}

/** Has one of a namespace's hosts sweep it now and then, so that the records of agents that are gone expire. */
export function keepSweeping(services: SweeperServices): void {
  const { transport, stores } = services;
  const { terminatedRetention, offlineRetention, outageGrace } = transport.limits;
  const interval = Math.max(1000, Math.min(HOUR, terminatedRetention / 2, offlineRetention / 2));
  const lease = new SweepLease(stores.registry, interval);
  let timer: NodeJS.Timeout | undefined;
  const sweepIfDue = async () => {
    try {
      if (await lease.take()) await new Sweep(services, lease).run(Math.max(interval, 2 * outageGrace));
    } catch (error) {
      if (transport.connected && !(error instanceof LeaseLost)) report.sweepFailed(error);
    }
    if (!transport.signal.aborted) timer = setTimeout(sweepIfDue, interval).unref();
  };
  transport.signal.addEventListener("abort", () => clearTimeout(timer));
  void sweepIfDue();
}

/** One sweep. It has few requests open, and rests half of the time, so that the host's own work comes first. */
class Sweep {
  #restedAt = performance.now();

  constructor(
    private readonly services: SweeperServices,
    private readonly lease: SweepLease,
  ) {}

  /** Parts that are younger than `partAge` may belong to a message that is still being stored. */
  async run(partAge: number): Promise<void> {
    await this.#sweepRecords();
    for await (const firstParts of this.services.stores.mail.pages.keys("part.*.*.0")) {
      await this.#inSteps(firstParts, (first) => dropIfStray(this.services, first, partAge));
    }
  }

  async #sweepRecords(): Promise<void> {
    const { registry, stores, transport } = this.services;
    const old = await readNotes(stores.registry);
    const notes: RangeNote[] = [];
    let notedAt = performance.now();
    for (const [index, range] of old.entries()) {
      if (!isDue(range, transport.limits)) {
        addNote(notes, { ...range, online: range.online && (await this.#sweepOnline(...range.online)) });
        continue;
      }
      for await (const page of registry.writtenBetween(range.from, range.to)) {
        const note = await this.#sweepPage(page);
        addNote(notes, note);
        if (performance.now() - notedAt < NOTE_INTERVAL) continue;
        await writeNotes(stores.registry, [...notes, { ...range, from: note.to + 1 }, ...old.slice(index + 1)]);
        notedAt = performance.now();
      }
    }
    await writeNotes(stores.registry, notes);
  }

  /** Checks only the owners in a range, and gives the part of it that has online records. */
  async #sweepOnline(from: number, to: number): Promise<RangeNote["online"]> {
    let online: RangeNote["online"];
    for await (const page of this.services.registry.writtenBetween(from, to)) {
      const found = await this.#checkOwners(page);
      if (found) online = [online?.[0] ?? found[0], found[1]];
    }
    return online;
  }

  async #sweepPage(page: Versioned[]): Promise<RangeNote> {
    const { limits } = this.services.transport;
    const [from, to] = [page[0], page.at(-1)].map((each) => each?.sequence) as [number, number];
    const note: RangeNote = { from, to, count: page.length, readAt: Date.now(), online: await this.#checkOwners(page) };
    const expired: AgentRecord[] = [];
    for (const { record } of page) {
      if (!record || record.status === "online") continue;
      const { status, since } = record;
      if (note.readAt - since > limits[`${status}Retention`]) expired.push(record);
      else note[status] = Math.min(note[status] ?? since, since);
    }
    await this.#inSteps(expired, async (record) => {
      if (await forgetUnlessNeeded(this.services, record)) note.count--;
    });
    return note;
  }

  /** Gives the sequence numbers of the first and the last online record. */
  async #checkOwners(page: Versioned[]): Promise<RangeNote["online"]> {
    const owned = page.flatMap(({ record, sequence }) => (record?.status === "online" ? { record, sequence } : []));
    const records = owned.map(({ record }) => record);
    await this.#rest();
    const present = new Set(await this.services.registry.onlineOf(records));
    await this.#inSteps(records, (record) => noteOwner(this.services, record, present.has(record)));
    const [first, last] = [owned[0], owned.at(-1)];
    return first && last && [first.sequence, last.sequence];
  }

  async #inSteps<T>(items: T[], work: (item: T) => Promise<void>): Promise<void> {
    for (let start = 0; start < items.length; start += STEP) {
      await mapBounded(items.slice(start, start + STEP), AT_ONCE, work);
      await this.#rest();
    }
  }

  async #rest(): Promise<void> {
    const worked = performance.now() - this.#restedAt;
    if (worked < REST.least) return;
    if (!(await this.lease.keep())) throw new LeaseLost();
    await pause(Math.min(worked, REST.most), this.services.transport.signal);
    this.#restedAt = performance.now();
  }
}

/** A process that dies while it writes or deletes a large message leaves its parts. An empty mailbox needs none. */
async function dropIfStray({ stores: { mail } }: SweeperServices, first: string, minimumAge: number): Promise<void> {
  const parts = `${first.slice(0, -1)}*`;
  const newest = await mail.last(parts);
  if (!newest || Date.now() - newest.time < minimumAge) return;
  if (!(await mail.last(`box.${first.split(".")[1]}.*`))) await mail.purge(parts);
}

/** An owner must be missing at two sweeps, since at one it may only be reconnecting. */
async function noteOwner(
  { registry, transport }: SweeperServices,
  record: AgentRecord,
  online: boolean,
): Promise<void> {
  const sameRun = (current: AgentRecord | undefined) => current?.owner?.run === record.owner?.run;
  if (online === (record.missingSince !== undefined)) {
    const missingSince = online ? undefined : Date.now();
    await registry.update(record.id, (current) =>
      current && sameRun(current) ? { ...current, missingSince } : undefined,
    );
  } else if (record.missingSince && Date.now() - record.missingSince > transport.limits.outageGrace) {
    await registry.end(record.id, record.ephemeral === true, { reason: "lost" }, sameRun);
  }
}

/** Removes an expired record, unless the agent is offline and has state, mail, schedules, parked calls or unfinished tasks. */
async function forgetUnlessNeeded({ registry, stores }: SweeperServices, record: AgentRecord): Promise<boolean> {
  const { id, mailbox } = record;
  const isNeeded =
    record.status === "offline" &&
    ((await stores.registry.last(`state.${token(id)}`)) ??
      (await stores.mail.last(mailboxKey(id, mailbox))) ??
      (await stores.registry.last(`schedule.${token(id)}.*`)) ??
      (await stores.registry.last(`parked.${token(id)}.*`)) ??
      (await stores.registry.last(`task.${token(id)}.*`)));
  if (isNeeded) return false;
  await registry.forget(id, ({ since, status }) => since === record.since && status !== "online");
  return true;
}
