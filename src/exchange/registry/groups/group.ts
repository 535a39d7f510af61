// The agents that match a query, kept up to date without asking each of them.
//
// The members are read once. After that, `IndexWatch` tells of those that arrive. Those that leave are noticed when a
// call is about to go to them: unless a member has just been heard, its run is pinged first.
import { inCleanContext } from "../../../async/clean-context.js";
import { within } from "../../../async/timers.js";
import type { Transport, TransportWatcher } from "../../nats/transport.js";
import type { Stores } from "../../storage/stores.js";
import { indexFilters, matches } from "../agent-index.js";
import type { AgentRecord, Owner, Query } from "../agent-record.js";
import type { Registry } from "../registry.js";
import { IndexWatch } from "./index-watch.js";

/** For this long, a run that was found there is taken to be there still. */
const TRUSTED = 1000;
/** While a group is in use, it looks this often for what it may have missed, or more often if it has reason to. */
const LOOK_INTERVAL = { calm: 10_000, alert: 1000 };
/** A run that has gone missing may only be reconnecting, and is a reason to look often for this long. */
const RETURN_EXPECTED = 30_000;
/** How long calls wait for the record of a newcomer, although other members are online. */
const NEWCOMER_WAIT = 250;

export interface GroupServices {
  readonly transport: Pick<Transport, "subscribe" | "watch" | "unwatch" | "signal">;
  readonly stores: Pick<Stores, "registry">;
  readonly registry: Pick<Registry, "matching" | "readMany" | "onlineOf">;
  /** The run of an agent that this manager has heard from lately, if any. */
  heardRun(id: string): string | undefined;
}

/** What a group keeps of a record. A new run, or the end of one, makes a new member. */
export interface Member {
  readonly id: string;
  readonly type: string;
  /** The run that its record names. */
  readonly owner?: Owner;
  /** Whether mail for it can expect a next run. */
  readonly takesMail: boolean;
}

export class Group implements TransportWatcher {
  #members = new Map<string, Member>();
  /** The members whose record names a run that was not there. */
  readonly #absent = new Set<Member>();
  /** Worked out when it is needed, and dropped at each change. */
  #online: Member[] | undefined;
  /** The latest ping of each member's run. */
  readonly #pings = new WeakMap<Member, { at: number; answer: Promise<boolean> }>();
  readonly #watch: IndexWatch;
  /** The ids whose records must be read again. */
  readonly #changed = new Set<string>();
  /** What the next update must do before it reads those: read all members, look for what was missed, or nothing. */
  #due: "load" | "look" | "nothing" = "load";
  /** Updates run one after another. Those who ask for one before the next has begun share it. */
  #lastUpdate: Promise<void> = Promise.resolve();
  #nextUpdate: Promise<void> | undefined;
  /** Since when word of a newcomer has been waiting for its record. */
  #behindSince: number | undefined;
  #lookedAt = Number.NEGATIVE_INFINITY;
  #missedAt = Number.NEGATIVE_INFINITY;
  /** It starts at random, so that many new callers do not all begin with the same agent. */
  #turn = Math.floor(Math.random() * 1024);

  constructor(
    private readonly services: GroupServices,
    private readonly query: Query,
  ) {
    const { transport, stores } = services;
    this.#watch = new IndexWatch(transport, stores.registry, indexFilters(query), (id) => this.#arrived(id));
  }

  start(): void {
    this.#watch.listen();
    this.services.transport.watch(this);
  }

  close(): void {
    this.#watch.close();
    this.services.transport.unwatch(this);
  }

  /** The store may have been restored meanwhile, so its sequence numbers say nothing of what was missed. */
  reconnected(): void {
    this.#due = "load";
    this.#lookedAt = Number.NEGATIVE_INFINITY;
  }

  /** The members that are online as far as is known. `isThere` tells for sure. */
  get online(): readonly Member[] {
    this.#online ??= this.all().filter((member) => member.owner && !this.#absent.has(member));
    return this.#online;
  }

  all(): Member[] {
    return [...this.#members.values()];
  }

  /** The suitable one among these members whose turn it is. */
  nextOf(members: readonly Member[], suits: (member: Member) => boolean): Member | undefined {
    for (let left = members.length; left > 0; left--) {
      const member = members[this.#turn++ % members.length] as Member;
      if (suits(member)) return member;
    }
    return undefined;
  }

  /** Notes that the group is in use. It gives a promise if a call should wait a moment for a new member. */
  use(): Promise<unknown> | undefined {
    const now = performance.now();
    const alert = !this.#watch.isListening || now - this.#missedAt < RETURN_EXPECTED;
    if (now - this.#lookedAt > LOOK_INTERVAL[alert ? "alert" : "calm"]) this.look().catch(() => {});
    const wait = (this.#behindSince ?? Number.NEGATIVE_INFINITY) + NEWCOMER_WAIT - now;
    return wait > 0 ? within(wait, this.#lastUpdate) : undefined;
  }

  /** Once this resolves, the group has every agent that was launched or registered before. */
  look(): Promise<void> {
    if (this.#due === "nothing") this.#due = "look";
    this.#lookedAt = performance.now();
    return this.#update();
  }

  /** Whether an online member's run is there. If it is not, the member is no longer among `online` afterwards. */
  isThere(member: Member): true | Promise<boolean> {
    if (this.services.heardRun(member.id) === member.owner?.run) return true;
    let ping = this.#pings.get(member);
    if (!ping || performance.now() - ping.at > TRUSTED) {
      ping = { at: performance.now(), answer: inCleanContext(() => this.check([member])) };
      this.#pings.set(member, ping);
    }
    return ping.answer;
  }

  /** Pings these members, and tells whether all were there. The others have stopped, moved or died. */
  async check(members: readonly Member[]): Promise<boolean> {
    const present = new Set(await this.services.registry.onlineOf([...members]));
    const missing = members.filter((member) => !present.has(member));
    for (const member of missing) if (this.#members.get(member.id) === member) this.#absent.add(member);
    if (missing.length === 0) return true;
    this.#online = undefined;
    // Calls go on to the other members, also while the registry does not answer.
    this.reread(missing).catch(() => {});
    return false;
  }

  /** Reads these members' records again. One that has changed is replaced by a new member, or removed. */
  reread(members: readonly Member[]): Promise<void> {
    for (const member of members) {
      this.#changed.add(member.id);
      this.#pings.delete(member);
    }
    return this.#update();
  }

  /** Whether this is still what the group knows of that id. */
  has(member: Member): boolean {
    return this.#members.get(member.id) === member;
  }

  #arrived(id: string): void {
    this.#changed.add(id);
    this.#behindSince ??= performance.now();
    void this.#update();
  }

  #update(): Promise<void> {
    if (this.#nextUpdate) return this.#nextUpdate;
    // A promise that is kept also keeps the call in which it was made, and so that call's agent.
    return inCleanContext(() => {
      this.#nextUpdate = this.#lastUpdate.then(() => {
        this.#nextUpdate = undefined;
        return this.#doWhatIsDue();
      });
      this.#lastUpdate = this.#nextUpdate.catch(() => {});
      return this.#nextUpdate;
    });
  }

  async #doWhatIsDue(): Promise<void> {
    const due = this.#due;
    this.#due = "nothing";
    try {
      if (due === "load") await this.#load();
      if (due === "look") await Promise.all([this.#watch.catchUp(), this.#findReturned()]);
      await this.#readChanged();
    } catch (error) {
      if (due === "load") this.#due = due;
      throw error;
    }
    if (this.#changed.size === 0) this.#behindSince = undefined;
  }

  async #load(): Promise<void> {
    await this.#watch.skipToNow();
    const members = new Map<string, Member>();
    for await (const page of this.services.registry.matching(this.query)) {
      for (const record of page) members.set(record.id, memberOf(record));
    }
    this.#members = members;
    this.#absent.clear();
    this.#online = undefined;
  }

  async #readChanged(): Promise<void> {
    const ids = [...this.#changed];
    this.#changed.clear();
    const records = await this.services.registry.readMany(ids).catch((error) => {
      for (const id of ids) this.#changed.add(id);
      throw error;
    });
    const found = new Map(records.filter((each) => matches(each, this.query)).map((each) => [each.id, memberOf(each)]));
    for (const id of ids) this.#replace(id, found.get(id));
  }

  #replace(id: string, member: Member | undefined): void {
    const old = this.#members.get(id);
    if (
      old &&
      old.owner?.run === member?.owner?.run &&
      old.type === member?.type &&
      old.takesMail === member.takesMail
    ) {
      if (this.#absent.has(old)) this.#missedAt = performance.now();
      return;
    }
    if (old) this.#absent.delete(old);
    if (member) this.#members.set(id, member);
    else this.#members.delete(id);
    if (old?.owner || member?.owner) this.#online = undefined;
  }

  /** A host that reconnects writes nothing, so one absent member of each host is pinged. */
  async #findReturned(): Promise<void> {
    const byHost = new Map<string | undefined, Member[]>();
    for (const member of this.#absent) {
      const peer = member.owner?.peer;
      if (!byHost.get(peer)?.push(member)) byHost.set(peer, [member]);
    }
    const samples = [...byHost.values()].map((all) => all[Math.floor(Math.random() * all.length)] as Member);
    for (const { owner } of await this.services.registry.onlineOf(samples)) {
      for (const member of byHost.get(owner?.peer) ?? []) this.#absent.delete(member);
      this.#online = undefined;
    }
  }
}

function memberOf({ id, type, owner, ephemeral, ending }: AgentRecord): Member {
  return { id, type, owner, takesMail: !ephemeral && !ending?.gaveUp };
}
