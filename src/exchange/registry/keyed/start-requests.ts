// A host's side of the requests to start a keyed agent. The server gives each request to one of the type's hosts.

import { within } from "../../../async/timers.js";
import { checkFormat, FORMAT, type Headers } from "../../../wire/envelope.js";
import { messageOf } from "../../../wire/errors.js";
import { readJsonObject } from "../../../wire/json.js";
import { readAddress } from "../../../wire/mailbox-message.js";
import { checkName } from "../../../wire/option-checks.js";
import { malformed } from "../../../wire/value-reader.js";
import type { Welcome } from "../../channel/welcome.js";
import { type Subjects, textOf } from "../../nats/subjects.js";
import { headersOf, type Message, type Subscription, type Transport } from "../../nats/transport.js";
import { startToken, typeInId } from "./keyed-names.js";

/** How often a request may go from one full or closing host to another. */
const MAX_PASSES = 12;

export interface StartRequestServices {
  readonly subjects: Subjects;
  readonly transport: Pick<Transport, "listen" | "publish" | "connected" | "storeWait">;
}

/** One request to start an agent. */
export interface StartRequest {
  readonly id: string;
  readonly headers: Headers | undefined;
  /** Whether someone waits for the answer, and will then call the agent. */
  readonly hasCaller: boolean;
  /** The address of a caller that takes a welcome with the answer, which saves it a hello. */
  readonly caller: string | undefined;
  /** `coming` says that the agent runs or is about to. Otherwise the caller uses the mailbox. */
  answer(coming: boolean, welcome?: Welcome): void;
  /** Gives the request to a host at random, which may be this one. False if that has been done too often. */
  passOn(): boolean;
}

/** The host that the requests are for. */
interface StartRequestReceiver {
  start(request: StartRequest): void;
  /** What `$describe` gives for an agent of this id. */
  describe(id: string): object;
}

export class StartRequests {
  #subscription: Subscription | undefined;

  constructor(
    private readonly services: StartRequestServices,
    private readonly type: string,
    private readonly receiver: StartRequestReceiver,
  ) {}

  async open(): Promise<void> {
    const { subjects, transport } = this.services;
    const subject = `${subjects.root}.call.*.${startToken(this.type)}`;
    this.#subscription = await transport.listen(subject, (message) => this.#receive(message), "hosts");
  }

  /** The requests that the server has sent already still arrive. */
  async close(): Promise<void> {
    const { transport } = this.services;
    const subscription = this.#subscription;
    if (subscription && transport.connected) await within(transport.storeWait, subscription.drain()).catch(() => {});
    subscription?.unsubscribe();
  }

  #receive(message: Message): void {
    const { subjects, transport } = this.services;
    const { subject } = message;
    const id = textOf(subject.split(".").at(-2) as string);
    checkName("An agent's id", id);
    if (typeInId(id) !== this.type) throw malformed(`it asks a host of ${this.type} to start something else`);
    const request = readJsonObject(message.data);
    checkFormat(request.v, "A request to start an agent");
    const passes = typeof request.passes === "number" && request.passes > 0 ? request.passes : 0;
    const reply = message.reply && subjects.allowsReply(message.reply) ? message.reply : undefined;
    if (request.describe) return void (reply && transport.publish(reply, JSON.stringify(this.#describe(id))));
    const headers = headersOf(message);
    const hello = reply && request.hello !== undefined ? readAddress(request.hello) : undefined;
    this.receiver.start({
      id,
      headers,
      hasCaller: reply !== undefined,
      caller: hello,
      answer: (coming, welcome) => reply && transport.publish(reply, JSON.stringify({ v: FORMAT, coming, welcome })),
      passOn: () =>
        passes < MAX_PASSES &&
        transport.publish(subject, JSON.stringify({ v: FORMAT, hello, passes: passes + 1 }), reply, headers),
    });
  }

  #describe(id: string): object {
    try {
      return { v: FORMAT, description: this.receiver.describe(id) };
    } catch (error) {
      return { v: FORMAT, error: messageOf(error) };
    }
  }
}
