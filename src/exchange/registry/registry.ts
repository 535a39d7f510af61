// The records of a namespace's agents. Every change is a compare-and-set, so an id never has two owners.

import { mapBounded } from "../../async/concurrency.js";
import { storageReport } from "../../telemetry/storage-reports.js";
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { hasCode, LyceumError, quote } from "../../wire/errors.js";
import { readJsonObject } from "../../wire/json.js";
import { randomName, token } from "../nats/subjects.js";
import { mailboxKey } from "../storage/keys.js";
import type { Stores } from "../storage/stores.js";
import { INDEX_ENTRY, idIn, idPages, indexFilters, indexKeys, matches } from "./agent-index.js";
import type { AgentRecord, Owner, Profile, Query, RunState } from "./agent-record.js";
import { CrashLog, type PlacedEnding } from "./crash-log.js";
import { isThere, type Presence } from "./presence.js";

/** How many records are read, or runs pinged, at once. Other work gets its turn among so few. */
const AT_ONCE = 32;

/** A record with the sequence number that guards a change to it. */
export interface Versioned {
  record: AgentRecord | undefined;
  sequence: number;
}

/** Gives the new record, or nothing to leave it as it is. It may run again, if someone else wrote the record first. */
type Change = (record: AgentRecord | undefined) => AgentRecord | undefined | Promise<AgentRecord | undefined>;

interface ClaimOptions {
  ephemeral: boolean;
  /** The id most likely has no record, so a read can be saved. */
  unused: boolean;
  /** Sees the record that is about to be replaced, and throws to leave it as it is. */
  admit?(old: AgentRecord | undefined): void;
}

/** Who exists, who owns each id, and the indexes that find agents by type and capability. */
export class Registry {
  readonly crashes: CrashLog;

  constructor(
    private readonly stores: Stores,
    private readonly presence: Pick<Presence, "has" | "of" | "notifyTakeover">,
  ) {
    this.crashes = new CrashLog(stores.registry);
  }

  async read(id: string): Promise<AgentRecord | undefined> {
    return (await this.#read(id)).record;
  }

  async isOnline(record: AgentRecord | undefined): Promise<boolean> {
    return record?.status === "online" && record.owner !== undefined && this.presence.has(record.owner);
  }

  /** Those that are online. A host that is too busy to answer for one of its runs is not asked about the others. */
  async onlineOf<R extends { owner?: Pick<Owner, "peer" | "run"> }>(records: R[]): Promise<R[]> {
    const busy = new Set<string>();
    const online = await mapBounded(records, AT_ONCE, async ({ owner }) => {
      if (!owner) return false;
      const state = busy.has(owner.peer) ? "busy" : await this.presence.of(owner);
      if (state === "busy") busy.add(owner.peer);
      return isThere(state);
    });
    return records.filter((_, index) => online[index]);
  }

  async runState(id: string, run: string): Promise<RunState> {
    const record = await this.read(id);
    if (record?.owner?.run !== run) return "ended";
    const presence = await this.presence.of(record.owner);
    if (presence === "expired") return "ended";
    return isThere(presence) ? "running" : "absent";
  }

  /** Makes `owner` the one owner of an id. */
  async claim(
    id: string,
    profile: Profile,
    owner: Owner,
    { ephemeral, unused, admit }: ClaimOptions,
  ): Promise<AgentRecord> {
    const record = await this.#open(id, profile, unused, async (old) => {
      if (old?.owner && (await this.isOnline(old))) {
        const isHere = old.owner.pid === owner.pid && old.owner.host === owner.host;
        const hint = isHere
          ? " That is this very process. If a development server runs your module again after an edit, keep the handle on globalThis."
          : "";
        throw new LyceumError(
          "ID_TAKEN",
          `The id ${quote(id)} belongs to a live ${old.type} (process ${old.owner.pid} on ${old.owner.host}). Stop that agent, or choose another id.${hint}`,
        );
      }
      admit?.(old);
      if (old?.owner) await this.crashes.add(id, old.owner.run, { reason: "lost" });
      return { ...opened(id, profile, old), status: "online", owner, ephemeral };
    });
    return record as AgentRecord;
  }

  /** Gives an id a mailbox, unless it has one. */
  async register(id: string, profile: Profile): Promise<void> {
    await this.#open(id, profile, false, (old) => {
      if (old?.status === "online" || (old?.status === "offline" && !old.ending?.gaveUp)) return undefined;
      return opened(id, profile, old);
    });
  }

  /**
   * Marks an agent as offline or terminated, if `applies` holds for its record. Terminating deletes its mail and takes
   * it out of the indexes.
   */
  async end(
    id: string,
    terminate: boolean,
    ending: PlacedEnding | undefined,
    applies: (record: AgentRecord) => boolean | Promise<boolean>,
  ): Promise<boolean> {
    const tryToEnd = () =>
      this.#end(id, terminate, ending, applies).catch((error) => {
        if (terminate && hasCode(error, "OVERLOADED")) return "no room" as const;
        throw error;
      });
    const first = await tryToEnd();
    if (first !== "no room") return first;
    // Terminating is the way out of a full store, so it must not need room: the mail goes first, and at worst all else.
    const record = await this.read(id);
    if (!record || !(await applies(record))) return false;
    await this.#emptyMailbox(record);
    const second = await tryToEnd();
    if (second !== "no room") return second;
    await this.forget(id, ({ since }) => since === record.since);
    storageReport.notRetained(id);
    return true;
  }

  /** Removes a record that is still as it was read, with all that belongs to it. */
  async forget(id: string, applies: (record: AgentRecord) => boolean): Promise<void> {
    const { registry, mail } = this.stores;
    const { record, sequence } = await this.#read(id);
    if (!record || !applies(record)) return;
    const indexEntries = await this.#indexEntries(indexKeys(record));
    // Whatever a new agent of this id writes once the record is gone has a later number than these.
    const [before, beforeMail] = await Promise.all([registry.nextSequence(), mail.nextSequence()]);
    if (!(await registry.delete(sequence))) return;
    const name = token(id);
    await Promise.all([
      this.#deleteIndexEntries(indexEntries),
      registry.erase(`state.${name}`, before),
      registry.erase(`crashes.${name}`, before),
      ...[`parked.${name}.*`, `schedule.${name}.*`, `task.${name}.*`, `step.${name}.>`, `part.${name}.>`].map(
        (filter) => registry.purge(filter, before),
      ),
      ...[`box.${name}.*`, `part.${name}.>`].map((filter) => mail.purge(filter, beforeMail)),
    ]);
  }

  /** Pages of the records that match and are not terminated. Only the matching ones are read. */
  async *matching(query: Query): AsyncGenerator<AgentRecord[]> {
    const filters = indexFilters(query);
    const broad = filters.length === 0;
    for await (const ids of idPages(this.stores.registry.pages, broad ? ["type.*.*"] : filters, broad)) {
      yield (await this.readMany(ids)).filter((record) => matches(record, query));
    }
  }

  /** All the agents of `matching` at once, by id. They may be very many, so little is kept of each. */
  async discover(query: Query): Promise<Pick<AgentRecord, "id" | "type" | "owner">[]> {
    const found = [];
    for await (const page of this.matching(query)) {
      for (const { id, type, owner } of page) found.push({ id, type, owner });
    }
    return found.sort((a, b) => (a.id < b.id ? -1 : 1));
  }

  /** Pages of every record. */
  async *all(): AsyncGenerator<AgentRecord[]> {
    for await (const ids of idPages(this.stores.registry.pages, ["agent.*"], true)) yield await this.readMany(ids);
  }

  /** Pages of the records that were last written between two sequence numbers inclusive, oldest first. */
  async *writtenBetween(from: number, to: number): AsyncGenerator<Versioned[]> {
    for await (const page of this.stores.registry.pages.scan("agent.*", from, to)) {
      yield await mapBounded(page, AT_ONCE, async ({ key, data, sequence }) => {
        const id = idIn(key);
        return { record: data.length > 0 ? recordIn(data, id) : await this.read(id), sequence };
      });
    }
  }

  /** The records of those ids that have one. */
  async readMany(ids: string[]): Promise<AgentRecord[]> {
    return (await mapBounded(ids, AT_ONCE, (id) => this.read(id))).filter((record) => record !== undefined);
  }

  /** Changes a record by compare-and-set. */
  async update(id: string, change: Change, unused = false): Promise<{ before?: AgentRecord; after?: AgentRecord }> {
    for (let guess = unused; ; guess = false) {
      const { record: before, sequence } = guess ? { record: undefined, sequence: 0 } : await this.#read(id);
      const after = await change(before);
      if (!after) return { before };
      const bytes = Buffer.from(JSON.stringify(after));
      const position = await this.stores.registry.put(`agent.${token(id)}`, bytes, { expected: sequence });
      if (position !== "conflict") return { before, after };
    }
  }

  async #end(
    id: string,
    terminate: boolean,
    placed: PlacedEnding | undefined,
    applies: (record: AgentRecord) => boolean | Promise<boolean>,
  ): Promise<boolean> {
    let indexEntries: number[] = [];
    const ending = placed && { ...placed, place: undefined };
    const { before, after } = await this.update(id, async (old) => {
      if (!old || old.status === "terminated" || !(await applies(old))) return undefined;
      // Noted first, so that whoever finds the run ended also finds why. A script that just exited has not crashed.
      const isCrash = placed?.reason === "error" || (placed?.reason === "lost" && (placed.error || !old.ephemeral));
      if (old.owner && isCrash) await this.crashes.add(id, old.owner.run, placed);
      // Read before the change and deleted by number after it, so that a launch that follows keeps its own.
      if (terminate) indexEntries = await this.#indexEntries(indexKeys(old));
      const { owner: _owner, missingSince: _missing, ...rest } = old;
      return { ...rest, status: terminate ? "terminated" : "offline", since: Date.now(), ending: ending ?? old.ending };
    });
    if (!before || !after) return false;
    if (!terminate) return true;
    await Promise.all([this.#deleteIndexEntries(indexEntries), this.#emptyMailbox(before)]);
    if (await this.stores.registry.isNearlyFull()) await this.#dropState(id);
    return true;
  }

  /** A terminated agent's state is kept for a while, but not at the cost of the living. */
  async #dropState(id: string): Promise<void> {
    const state = await this.stores.registry.last(`state.${token(id)}`);
    const isUnwanted = state && (await this.read(id))?.status === "terminated";
    if (isUnwanted && (await this.stores.registry.remove(state))) storageReport.notRetained(id);
  }

  async #open(id: string, profile: Profile, unused: boolean, change: Change): Promise<AgentRecord | undefined> {
    const { registry, mail } = this.stores;
    await Promise.all([registry.create(), mail.create()]);
    const { before, after } = await this.update(id, change, unused);
    if (!after) return undefined;
    if (before?.owner) this.presence.notifyTakeover(before.owner);
    const keys = indexKeys({ id, ...profile });
    const stale = before ? indexKeys(before).filter((key) => !keys.includes(key)) : [];
    await Promise.all([
      ...keys.map((key) => registry.put(key, INDEX_ENTRY)),
      ...stale.map((key) => registry.purge(key)),
    ]);
    return after;
  }

  async #read(id: string): Promise<Versioned> {
    const { registry } = this.stores;
    const entry = await registry.last(`agent.${token(id)}`);
    const bytes = entry && (await registry.load(entry));
    if (!entry || !bytes) return { record: undefined, sequence: entry?.sequence ?? 0 };
    return { record: recordIn(bytes, id), sequence: entry.sequence };
  }

  async #indexEntries(keys: string[]): Promise<number[]> {
    const entries = await Promise.all(keys.map((key) => this.stores.registry.last(key)));
    return entries.flatMap((entry) => (entry ? [entry.sequence] : []));
  }

  async #deleteIndexEntries(indexEntries: number[]): Promise<void> {
    await Promise.all(indexEntries.map((sequence) => this.stores.registry.delete(sequence)));
  }

  async #emptyMailbox({ id, mailbox }: AgentRecord): Promise<void> {
    const { mail } = this.stores;
    // A purge costs the server as much as twenty reads, and most mailboxes are empty by now.
    const last = await mail.last(mailboxKey(id, mailbox));
    if (!last) return;
    await Promise.all([mail.purge(mailboxKey(id, mailbox)), mail.purge(`part.${token(id)}.>`, last.sequence)]);
  }
}

function recordIn(bytes: Uint8Array, id: string): AgentRecord {
  const record = readJsonObject(bytes);
  checkFormat(record.v, `The record of agent ${quote(id)}`);
  return record as unknown as AgentRecord;
}

/** The record of an id with an open mailbox. Mail that waits in the old one is kept. */
function opened(id: string, { type, lineage, capabilities }: Profile, old: AgentRecord | undefined): AgentRecord {
  const mailbox = old && old.status !== "terminated" ? old.mailbox : randomName();
  return { v: FORMAT, id, type, lineage, capabilities, status: "offline", since: Date.now(), mailbox };
}
