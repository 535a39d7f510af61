import type { Limits } from "../wire/limits.js";
import { Bus, type Message, type Subscription } from "./nats/transport.js";
import { checkServer, type NatsConnection } from "./nats/connection.js";
import { JetStream } from "./nats/jetstream.js";
import type { Line } from "./outbound/caller-channel.js";
import { Link } from "./outbound/call-router.js";
import { BYE, isBye } from "./channel/packet.js";
import { Presence } from "./registry/presence.js";
import { Registry } from "./registry/registry.js";
import { type Choices, openStores, type Stores } from "./storage/stores.js";
import { randomName, type Subjects, token } from "./nats/subjects.js";
import { keepSweeping } from "./registry/sweeper.js";
import { within } from "../async/timers.js";

const FAREWELL = 2000;

/** One manager's part in a namespace: its links to agents, and the stores that all share. */
export class Exchange {
  /** This manager's random name. */
  readonly name = randomName();
  /** Its address. The first token is the connection's inbox prefix, so that permissions can tell users apart. */
  readonly peer: string;
  readonly bus: Bus;
  readonly stores: Stores;
  readonly presence: Presence;
  readonly registry: Registry;
  /** The open lines, by the subject that each one's packets come on. */
  readonly lines = new Map<string, Line>();

  readonly #links = new Map<string, Link>();
  readonly #linksByNumber = new Map<number, Link>();
  readonly #unfinished = new Set<Promise<unknown>>();
  #linkCount = 0;
  #inbox: Subscription | undefined;
  #sweeping = false;

  private constructor(
    connection: NatsConnection,
    readonly subjects: Subjects,
    limits: Limits,
    choices: Choices,
  ) {
    const { options } = connection as { options?: { inboxPrefix?: string } };
    this.peer = `${token(options?.inboxPrefix ?? "_INBOX")}.${this.name}`;
    this.bus = new Bus(connection, limits);
    const jetStream = new JetStream(this.bus);
    this.stores = openStores(this.bus, jetStream, subjects, choices);
    this.presence = new Presence(this.bus, jetStream, this.stores.registry, subjects, this.peer);
    this.registry = new Registry(this.stores, this.presence);
  }

  /** Joins a namespace. It touches no stream, so a user who may only call can do it. */
  static async open(connection: NatsConnection, subjects: Subjects, limits: Limits, choices: Choices) {
    checkServer(connection);
    const exchange = new Exchange(connection, subjects, limits, choices);
    try {
      exchange.#inbox = await exchange.bus.listen(`${subjects.peer(exchange.peer)}.>`, (got) => exchange.#receive(got));
    } catch (error) {
      exchange.bus.close();
      throw error;
    }
    return exchange;
  }

  /** The link to an agent. One that has been idle is dropped, so don't keep it beyond a call. */
  link(id: string): Link {
    let link = this.#links.get(id);
    if (!link) {
      if (this.bus.failure) throw this.bus.failure;
      link = new Link(this, id, ++this.#linkCount);
      this.#links.set(id, link);
      this.#linksByNumber.set(link.number, link);
    }
    return link;
  }

  /** An agent's type, if a recent call has learnt it. */
  typeOf(id: string): string | undefined {
    return this.#links.get(id)?.type;
  }

  dropLink(link: Link): void {
    if (this.#linksByNumber.delete(link.number)) this.#links.delete(link.id);
  }

  /** Gets ready to host agents. */
  async host(): Promise<void> {
    await this.presence.announce();
    if (!this.#sweeping) keepSweeping(this);
    this.#sweeping = true;
  }

  /** Gives work that nobody waits for a moment to finish when the exchange closes. It must not reject. */
  finishLater(work: Promise<unknown>): void {
    this.#unfinished.add(work);
    void work.then(() => this.#unfinished.delete(work));
  }

  /** Fails the calls that are still open. Mail stays in its mailboxes. */
  async close(): Promise<void> {
    const { bus } = this;
    if (bus.connected) await within(FAREWELL, Promise.all(this.#unfinished));
    for (const link of this.#links.values()) link.hangUp();
    this.presence.close();
    this.#inbox?.unsubscribe();
    const flushed = bus.connected ? bus.connection.flush().catch(() => {}) : undefined;
    bus.close();
    if (flushed) await within(FAREWELL, flushed);
  }

  /** Below our address come `link-generation.channel`, and on a bounce the packet's number. */
  #receive(message: Message): void {
    const { subject } = message;
    const line = this.lines.get(subject);
    if (line) return line.channel.receive(message);
    const tail = subject.slice(this.subjects.peer(this.peer).length + 1);
    const [, number, channel, packet] = /^(\d+)-\d+\.(\w+-\d+)(?:\.(\d+))?$/.exec(tail) ?? [];
    if (channel === undefined) return;
    if (packet !== undefined) {
      if (message.headers?.code === 503) this.lines.get(subject.slice(0, -packet.length - 1))?.bounced(Number(packet));
      return;
    }
    const link = this.#linksByNumber.get(Number(number));
    if (link) link.knock(channel, subject, message);
    // A probe names the channel's subject for its bounce. It is obeyed only if it is a channel of this namespace.
    else if (!isBye(message) && message.reply?.startsWith(`${this.subjects.root}.call.`)) {
      if (message.reply.endsWith(`.${channel}`)) this.bus.publish(message.reply, BYE);
    }
  }
}
