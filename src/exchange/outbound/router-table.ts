// One manager's routers, one for each agent that it has called lately. Every packet that an agent sends to the manager
// arrives here, and is handed to its channel.
import { BYE, isBye } from "../channel/packet.js";
import { NO_RESPONDERS } from "../nats/requests.js";
import type { Message } from "../nats/transport.js";
import { CallRouter, type RouterObserver, type RouterServices } from "./call-router.js";
import type { CallerChannel } from "./caller-channel.js";

/** What follows the manager's address in a subject: `router-generation.channel`, and on a bounce `.packet`. */
const SUBJECT_TAIL = /^(\d+)-\d+\.(\w+-\d+)(?:\.(\d+))?$/;

export class RouterTable implements RouterObserver {
  /** These two maps always hold the same routers. */
  readonly #byAgent = new Map<string, CallRouter>();
  readonly #byNumber = new Map<number, CallRouter>();
  /** The open channels of all routers, by the subject that each one's packets come on. */
  readonly #channels = new Map<string, CallerChannel>();
  /** Numbers are never used again, so a late packet can't reach a newer router. */
  #lastNumber = 0;

  constructor(private readonly services: RouterServices) {}

  /** The router to an agent, which is started if there is none. */
  routerTo(id: string): CallRouter {
    let router = this.#byAgent.get(id);
    if (!router) {
      const { failure } = this.services.transport;
      if (failure) throw failure;
      router = new CallRouter(this.services, this, id, ++this.#lastNumber);
      router.start();
      this.#byAgent.set(id, router);
      this.#byNumber.set(router.number, router);
    }
    return router;
  }

  find(id: string): CallRouter | undefined {
    return this.#byAgent.get(id);
  }

  values(): Iterable<CallRouter> {
    return this.#byAgent.values();
  }

  /** Takes a message that was sent to a subject below the manager's address. */
  receive(message: Message): void {
    const channel = this.#channels.get(message.subject);
    if (channel) channel.receive(message);
    else this.#receiveOther(message);
  }

  channelOpened(channel: CallerChannel): void {
    this.#channels.set(channel.inbox, channel);
  }

  channelClosed(channel: CallerChannel): void {
    this.#channels.delete(channel.inbox);
  }

  routerEnded(router: CallRouter): void {
    if (this.#byNumber.delete(router.number)) this.#byAgent.delete(router.id);
  }

  /** A bounce, or a packet of a channel that is not open. */
  #receiveOther(message: Message): void {
    const { subjects, peer, transport } = this.services;
    const { subject, reply } = message;
    const [, number, channel, packet] = SUBJECT_TAIL.exec(subject.slice(subjects.peer(peer).length + 1)) ?? [];
    if (channel === undefined) return;
    if (packet !== undefined) {
      const inbox = subject.slice(0, -packet.length - 1);
      if (message.headers?.code === NO_RESPONDERS) this.#channels.get(inbox)?.bounced(Number(packet));
      return;
    }
    const router = this.#byNumber.get(Number(number));
    if (router) router.receiveOnUnknownChannel(channel, subject, message);
    // The router has ended, so the agent should close its end. Only a probe tells where that is, in its reply subject.
    // Anyone can set that, so it is used only if it names this channel in this namespace.
    else if (!isBye(message) && reply?.startsWith(`${subjects.root}.call.`) && reply.endsWith(`.${channel}`)) {
      transport.publish(reply, BYE);
    }
  }
}
