import { within } from "../async/timers.js";
import type { Limits } from "../wire/limits.js";
import { BYE, isBye } from "./channel/packet.js";
import { checkServer, type NatsConnection } from "./nats/connection.js";
import { JetStream } from "./nats/jetstream.js";
import { randomName, type Subjects, token } from "./nats/subjects.js";
import { type Message, type Subscription, Transport } from "./nats/transport.js";
import { type AwaitedCall, awaitedBy } from "./outbound/awaited-calls.js";
import { CallRouter } from "./outbound/call-router.js";
import type { CallerChannel } from "./outbound/caller-channel.js";
import { Presence } from "./registry/presence.js";
import { Registry } from "./registry/registry.js";
import { keepSweeping } from "./registry/sweeper.js";
import { openStores, type Stores, type StreamOptions } from "./storage/stores.js";

const FAREWELL = 2000;

/** One manager's part in a namespace: its links to agents, and the stores that all share. */
export class Exchange {
  /** This manager's random name. */
  readonly name = randomName();
  /** Its address. The first token is the connection's inbox prefix, so that permissions can tell users apart. */
  readonly peer: string;
  readonly transport: Transport;
  readonly stores: Stores;
  readonly presence: Presence;
  readonly registry: Registry;
  /** The open lines, by the subject that each one's packets come on. */
  readonly lines = new Map<string, CallerChannel>();

  readonly #links = new Map<string, CallRouter>();
  readonly #linksByNumber = new Map<number, CallRouter>();
  readonly #unfinished = new Set<Promise<unknown>>();
  #linkCount = 0;
  #inbox: Subscription | undefined;
  #sweeping = false;

  private constructor(
    connection: NatsConnection,
    readonly subjects: Subjects,
    limits: Limits,
    choices: StreamOptions,
  ) {
    const { options } = connection as { options?: { inboxPrefix?: string } };
    this.peer = `${token(options?.inboxPrefix ?? "_INBOX")}.${this.name}`;
    this.transport = new Transport(connection, limits);
    const jetStream = new JetStream(this.transport);
    this.stores = openStores(this.transport, jetStream, subjects, choices);
    this.presence = new Presence(this.transport, jetStream, this.stores.registry, subjects, this.peer);
    this.registry = new Registry(this.stores, this.presence);
  }

  /** Joins a namespace. It touches no stream, so a user who may only call can do it. */
  static async open(connection: NatsConnection, subjects: Subjects, limits: Limits, choices: StreamOptions) {
    checkServer(connection);
    const exchange = new Exchange(connection, subjects, limits, choices);
    try {
      exchange.#inbox = await exchange.transport.listen(`${subjects.peer(exchange.peer)}.>`, (got) =>
        exchange.#receive(got),
      );
    } catch (error) {
      exchange.transport.close();
      throw error;
    }
    return exchange;
  }

  /** The link to an agent. One that has been idle is dropped, so don't keep it beyond a call. */
  routerTo(id: string): CallRouter {
    let link = this.#links.get(id);
    if (!link) {
      if (this.transport.failure) throw this.transport.failure;
      link = new CallRouter(this, id, ++this.#linkCount);
      this.#links.set(id, link);
      this.#linksByNumber.set(link.number, link);
    }
    return link;
  }

  /** An agent's type, if a recent call has learnt it. */
  typeOf(id: string): string | undefined {
    return this.#links.get(id)?.type;
  }

  /** The oldest calls that one of this exchange's agents has made and that have not settled. */
  awaitedBy(agent: string, most: number): AwaitedCall[] {
    return awaitedBy(this, agent, most);
  }

  dropLink(link: CallRouter): void {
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
    const { transport } = this;
    if (transport.connected) await within(FAREWELL, Promise.all(this.#unfinished));
    for (const link of this.#links.values()) link.hangUp();
    this.presence.close();
    this.#inbox?.unsubscribe();
    const flushed = transport.connected ? transport.connection.flush().catch(() => {}) : undefined;
    transport.close();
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
      if (message.reply.endsWith(`.${channel}`)) this.transport.publish(message.reply, BYE);
    }
  }
}
