// One manager's part in a namespace. It builds the parts in the folders below, and is how the rest of Lyceum gets them.

import { within } from "../async/timers.js";
import type { Limits } from "../wire/limits.js";
import type { NatsConnection, ServerSettings } from "./nats/connection.js";
import { JetStream } from "./nats/jetstream.js";
import { checkJetStream, checkVersion } from "./nats/server-check.js";
import { randomName, type Subjects, token } from "./nats/subjects.js";
import { type Subscription, Transport } from "./nats/transport.js";
import { type AwaitedCall, AwaitedCalls } from "./outbound/awaited-calls.js";
import type { CallRouter } from "./outbound/call-router.js";
import { RouterTable } from "./outbound/router-table.js";
import { KeyStarter } from "./registry/keyed/key-starter.js";
import { Presence } from "./registry/presence.js";
import { Registry } from "./registry/registry.js";
import { keepSweeping } from "./registry/sweeper.js";
import { ScheduleRunner } from "./schedules/schedule-runner.js";
import { ScheduleStore } from "./schedules/schedule-store.js";
import { Timers } from "./schedules/timers.js";
import { openStores, type Stores } from "./storage/stores.js";
import type { StreamOptions } from "./storage/upkeep/stream-options.js";

/** How long each step of closing may wait for the server. */
const CLOSE_WAIT = 2000;

export interface ExchangeOptions {
  /** The JetStream domain that holds the namespace's streams. The default is the server's own. */
  domain?: string | undefined;
  /** Where a monitor thread connects, once this exchange hosts agents. Without it there is none. */
  monitorServer?: ServerSettings | undefined;
}

/** A manager's routers to agents, and its access to the stores that the whole namespace shares. */
export class Exchange {
  /** This manager's random name. */
  readonly name = randomName();
  /** Its address. The first token is the connection's inbox prefix, so that permissions can tell users apart. */
  readonly peer: string;
  readonly transport: Transport;
  readonly stores: Stores;
  readonly presence: Presence;
  readonly registry: Registry;
  readonly keys: KeyStarter;
  readonly schedules: ScheduleStore;
  readonly jetStream: JetStream;

  readonly #routers: RouterTable;
  readonly #timers: Timers;
  readonly #awaited: AwaitedCalls;
  readonly #unfinished = new Set<Promise<unknown>>();
  #inbox: Subscription | undefined;
  #hosting = false;

  private constructor(
    connection: NatsConnection,
    readonly subjects: Subjects,
    limits: Required<Limits>,
    choices: StreamOptions,
    { monitorServer, domain }: ExchangeOptions,
  ) {
    const { options } = connection as { options?: { inboxPrefix?: string } };
    this.peer = `${token(options?.inboxPrefix ?? "_INBOX")}.${this.name}`;
    this.transport = new Transport(connection, limits, domain);
    this.jetStream = new JetStream(this.transport);
    this.stores = openStores(this.transport, this.jetStream, subjects, choices);
    this.presence = new Presence(
      this.transport,
      this.jetStream,
      this.stores.registry,
      subjects,
      this.peer,
      monitorServer,
    );
    this.registry = new Registry(this.stores, this.presence);
    const { peer, transport, stores, registry, presence } = this;
    const finishLater = (work: Promise<unknown>) => this.finishLater(work);
    const keys = new KeyStarter({ subjects, transport, stores, registry });
    this.keys = keys;
    this.#timers = new Timers(transport, this.jetStream, stores.schedules, subjects);
    this.schedules = new ScheduleStore(stores.registry, registry, this.#timers);
    this.#routers = new RouterTable({ peer, subjects, transport, stores, registry, presence, keys, finishLater });
    this.#awaited = new AwaitedCalls(this.name, this.#routers);
  }

  /** Joins a namespace. It touches no stream, so a user who may only call can do it. */
  static async open(
    connection: NatsConnection,
    subjects: Subjects,
    limits: Required<Limits>,
    choices: StreamOptions,
    options: ExchangeOptions = {},
  ) {
    checkVersion(connection);
    const exchange = new Exchange(connection, subjects, limits, choices, options);
    await exchange.#start();
    return exchange;
  }

  /** The router to an agent. One that has been idle is dropped, so don't keep it beyond a call. */
  routerTo(id: string): CallRouter {
    return this.#routers.routerTo(id);
  }

  /** An agent's type, if a recent call has learnt it. */
  typeOf(id: string): string | undefined {
    return this.#routers.find(id)?.type;
  }

  /** The oldest calls that one of this exchange's agents has made and that have not settled. */
  awaitedBy(agent: string, most: number): AwaitedCall[] {
    return this.#awaited.of(agent, most);
  }

  /** Gets ready to host agents. */
  async host(): Promise<void> {
    const { transport, stores, registry, presence, schedules, keys } = this;
    await presence.announce();
    if (this.#hosting) return;
    this.#hosting = true;
    keepSweeping({ transport, stores, registry });
    const runner = new ScheduleRunner({ schedules, timers: this.#timers, stores, registry, keys });
    this.#timers.listen((timer) => this.finishLater(runner.run(timer)));
    // A host that may not use the stream of schedules leaves this to the others.
    schedules.resume().catch(() => {});
  }

  /** Gives work that nobody waits for a moment to finish when the exchange closes. It must not reject. */
  finishLater(work: Promise<unknown>): void {
    this.#unfinished.add(work);
    void work.then(() => this.#unfinished.delete(work));
  }

  /** Fails the calls that are still open. Mail stays in its mailboxes. */
  async close(): Promise<void> {
    const { transport } = this;
    await this.#timers.stopListening(CLOSE_WAIT);
    if (transport.connected) await within(CLOSE_WAIT, Promise.all(this.#unfinished));
    for (const router of this.#routers.values()) router.closeChannels();
    this.presence.close();
    this.#inbox?.unsubscribe();
    const flushed = transport.connected ? transport.connection.flush().catch(() => {}) : undefined;
    transport.close();
    if (flushed) await within(CLOSE_WAIT, flushed);
  }

  async #start(): Promise<void> {
    const { transport } = this;
    const routers = this.#routers;
    transport.start();
    this.jetStream.start();
    transport.watch(this.presence);
    try {
      this.#inbox = await transport.listen(`${this.subjects.peer(this.peer)}.>`, (message) => routers.receive(message));
      await checkJetStream(transport);
    } catch (error) {
      this.#inbox?.unsubscribe();
      transport.close();
      throw error;
    }
  }
}
