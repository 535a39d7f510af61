// Starts the keyed agents that nobody asks for: those of a host that has died, those that are always to run, and those
// with mail whose sender asked for no start. An older release never asks, and a sender may die before it does.
//
// One host does this for all, the first by name that answers. The others only check that it is still there. The work
// grows with the active keys and the waiting mail, and never with the number of keys.
import { inCleanContext } from "../../async/clean-context.js";
import { mapBounded } from "../../async/concurrency.js";
import { Deferred } from "../../async/deferred.js";
import { within } from "../../async/timers.js";
import type { Exchange } from "../../exchange/exchange.js";
import { textOf, token } from "../../exchange/nats/subjects.js";
import type { Subscription, TransportWatcher } from "../../exchange/nats/transport.js";
import type { Owner } from "../../exchange/registry/agent-record.js";
import { type ActiveList, activePages } from "../../exchange/registry/keyed/active-list.js";
import { HostEntries } from "../../exchange/registry/keyed/host-entries.js";
import { hostsSubject } from "../../exchange/registry/keyed/keyed-names.js";
import { isThere } from "../../exchange/registry/presence.js";
import { keyedReport } from "../../telemetry/on-demand/keyed-trace.js";
import type { ServePlan } from "./serve-plan.js";

/** How many agents are asked for at once. */
const AT_ONCE = 16;
/** The search for mail takes at most this share of the server's time. */
const SEARCH_SHARE = 1 / 50;

/** The agents of this host. */
interface OwnAgents {
  has(id: string): boolean;
  start(id: string): Promise<void>;
}

export class HostWatch implements TransportWatcher {
  readonly #type: string;
  readonly #entries: HostEntries;
  readonly #stopping = new AbortController();
  #subscription: Subscription | undefined;
  #hosts: Owner[] = [];
  /** Resolved when the hosts must be listed again. */
  #change: Deferred | undefined;
  #isStale = true;
  /** Since when each host has been off the server, by `run`. These times are those of `performance.now()`. */
  readonly #absentSince = new Map<string, number>();
  #reconnectedAt = Number.NEGATIVE_INFINITY;
  #nextSearchAt = 0;
  /** The end of the mail stream at the last search, if that found no mail for this type. */
  #emptyAt: number | undefined;
  /** The ids whose owner was absent at the last search, and since when. It is not set before the first search. */
  #ownerless: Map<string, number> | undefined;

  constructor(
    private readonly exchange: Exchange,
    private readonly plan: Pick<ServePlan, "profile" | "always">,
    private readonly self: Owner,
    private readonly activeList: Pick<ActiveList, "restore" | "isEmpty">,
    private readonly own: OwnAgents,
  ) {
    this.#type = plan.profile.type;
    this.#entries = new HostEntries(exchange.stores.registry, this.#type);
  }

  get hasOthers(): boolean {
    return this.#hosts.some(({ run }) => run !== this.self.run && !this.#absentSince.has(run));
  }

  get hasJustReconnected(): boolean {
    return performance.now() - this.#reconnectedAt < this.exchange.transport.limits.reconnectGrace;
  }

  /** Makes this host known to the others. */
  async join(): Promise<void> {
    const { transport, subjects, presence } = this.exchange;
    presence.addRun(this.self.run);
    transport.watch(this);
    this.#subscription = await transport.listen(hostsSubject(subjects, this.#type), () => this.#changed());
    await this.#listHosts();
  }

  start(): void {
    inCleanContext(() => void this.#watch());
  }

  stop(): void {
    this.#stopping.abort();
    this.#subscription?.unsubscribe();
    this.exchange.transport.unwatch(this);
  }

  /** If an id could not be given up, the entry stays. The others then take over as from a host that died. */
  async leave(): Promise<void> {
    const { transport, presence } = this.exchange;
    if (transport.connected && this.activeList.isEmpty) {
      await within(transport.storeWait, this.#entries.remove(this.self)).catch(() => {});
    }
    presence.removeRun(this.self.run);
    this.#announce();
  }

  reconnected(): void {
    this.#reconnectedAt = performance.now();
    this.#absentSince.clear();
    this.#changed();
  }

  #changed(): void {
    this.#isStale = true;
    this.#change?.resolve();
  }

  #announce(): void {
    this.exchange.transport.publish(hostsSubject(this.exchange.subjects, this.#type), "");
  }

  async #watch(): Promise<void> {
    const { transport } = this.exchange;
    const { signal } = this.#stopping;
    while (!signal.aborted && !transport.signal.aborted) {
      this.#change = new Deferred();
      try {
        if (transport.connected) await this.#check();
      } catch (error) {
        this.#isStale = true;
        if (transport.connected && !signal.aborted) keyedReport.watchFailed(this.#type, error);
      }
      await within(transport.limits.reconnectGrace / 2, this.#change.promise, signal);
    }
  }

  async #check(): Promise<void> {
    if (this.#isStale) await this.#listHosts();
    const isFirst = await this.#isFirst();
    if (performance.now() >= this.#nextSearchAt) await this.#search(isFirst || !this.#ownerless);
    if (!isFirst) return;
    const { reconnectGrace } = this.exchange.transport.limits;
    const later = this.#hosts.filter(({ run }) => run > this.self.run);
    await mapBounded(later, AT_ONCE, (host) => this.#answers(host));
    for (const host of this.#hosts) {
      const since = this.#absentSince.get(host.run);
      if (since !== undefined && performance.now() - since >= reconnectGrace) await this.#takeOver(host);
    }
  }

  /** This host is missing from the list at first, and after the others have taken it for dead. */
  async #listHosts(): Promise<void> {
    this.#isStale = false;
    this.#nextSearchAt = 0;
    this.#emptyAt = undefined;
    const hosts = await this.#entries.list(this.#hosts);
    const isListed = hosts.some(({ run }) => run === this.self.run);
    this.#hosts = isListed ? hosts : [...hosts, this.self];
    for (const run of this.#absentSince.keys())
      if (!hosts.some((host) => host.run === run)) this.#absentSince.delete(run);
    if (isListed || this.#stopping.signal.aborted) return;
    await Promise.all([this.#entries.add(this.self), this.activeList.restore()]);
    this.#announce();
  }

  async #isFirst(): Promise<boolean> {
    for (const host of this.#hosts) if (host.run < this.self.run && (await this.#answers(host))) return false;
    return true;
  }

  /** A host whose lease has expired gets no time to reconnect. */
  async #answers(host: Owner): Promise<boolean> {
    const presence = await this.exchange.presence.of(host);
    if (isThere(presence)) this.#absentSince.delete(host.run);
    else if (presence === "expired") this.#absentSince.set(host.run, Number.NEGATIVE_INFINITY);
    else if (!this.#absentSince.has(host.run)) this.#absentSince.set(host.run, performance.now());
    return presence === "present";
  }

  /** Has the agents of a dead host started, a few at a time. What finds no room is left for the next check. */
  async #takeOver(dead: Owner): Promise<void> {
    const { registry, stores, keys } = this.exchange;
    const isLeft = async (id: string) => {
      const record = await registry.read(id);
      // While no host was there, a sweep may have found the owner gone.
      if (!record?.owner) return record?.status === "offline" && record.ending?.reason === "lost";
      return record.owner.peer === dead.peer && !(await registry.isOnline(record));
    };
    let count = 0;
    const move = async (id: string) => {
      if (!(await isLeft(id))) return true;
      count++;
      await keys.start(id);
      return !(await isLeft(id));
    };
    for await (const { ids, remove } of activePages(stores.registry, this.#type, dead.run)) {
      if (this.#stopping.signal.aborted || (await mapBounded(ids, AT_ONCE, move)).includes(false)) return;
      await remove();
    }
    await this.#entries.remove(dead);
    keyedReport.tookOver(this.#type, dead, count);
    this.#announce();
  }

  async #search(withMail: boolean): Promise<void> {
    const { transport, keys } = this.exchange;
    const startedAt = performance.now();
    const mailboxes = withMail ? await this.#mailboxes() : [];
    const pause = Math.max(transport.limits.reconnectGrace, (performance.now() - startedAt) / SEARCH_SHARE);
    const ownerless = new Map<string, number>();
    await mapBounded([...this.plan.always], AT_ONCE, async (id) => {
      if (await this.#needsStart(id, undefined, ownerless)) void this.own.start(id);
    });
    await mapBounded(mailboxes, AT_ONCE, async ([id, mailbox]) => {
      if (await this.#needsStart(id, mailbox, ownerless)) await keys.start(id);
    });
    this.#ownerless = ownerless;
    this.#nextSearchAt = startedAt + pause;
  }

  /** The id and the name of each mailbox of this type that is not empty. */
  async #mailboxes(): Promise<[string, string][]> {
    const { pages } = this.exchange.stores.mail;
    const end = await pages.lastSequence();
    if (end === this.#emptyAt) return [];
    const prefix = `box.${token(`${this.#type}/`)}`;
    const found = new Set<string>();
    for await (const page of pages.keys("box.*.*")) for (const key of page) if (key.startsWith(prefix)) found.add(key);
    this.#emptyAt = found.size === 0 ? end : undefined;
    return [...found].map((key) => key.split(".")).map(([, id, mailbox]) => [textOf(id as string), mailbox as string]);
  }

  /** An absent owner gets the time of a reconnect, unless this host is new. It is added to `ownerless`. */
  async #needsStart(id: string, mailbox: string | undefined, ownerless: Map<string, number>): Promise<boolean> {
    if (this.own.has(id) || this.#stopping.signal.aborted) return false;
    const { registry, transport } = this.exchange;
    const record = await registry.read(id);
    if (record?.status === "terminated" || (mailbox !== undefined && mailbox !== record?.mailbox)) return false;
    if (!record?.owner) return true;
    if (await registry.isOnline(record)) return false;
    const since = this.#ownerless?.get(id) ?? performance.now();
    ownerless.set(id, since);
    return !this.#ownerless || performance.now() - since >= transport.limits.reconnectGrace;
  }
}
