// Calls made as plain NATS requests in JSON, by programs that do not use Lyceum.
import { realTimers } from "../../async/timers.js";
import { Kind, readAction, readTerms } from "../../wire/envelope.js";
import { LyceumError } from "../../wire/errors.js";
import { toJson, Unbound } from "../../wire/json.js";
import type { Reference } from "../../wire/tags.js";
import { decodeValue, malformed, Reader } from "../../wire/value-reader.js";
import { encodeValue } from "../../wire/value-writer.js";
import { randomName } from "../nats/subjects.js";
import { headersOf, type Message, type Transport } from "../nats/transport.js";
import { IncomingCall, type Replier } from "./incoming-call.js";

const unbound = (reference: Reference) => new Unbound(reference);

/** Answers a JSON request with a failure of the framework. */
export function refuseJson(transport: Transport, reply: string | undefined, error: unknown): void {
  const { code = "PROTOCOL", message } = error as LyceumError;
  if (reply) transport.publish(reply, JSON.stringify({ error: { name: "LyceumError", code, message } }));
}

/** A call from any NATS client: `{"action", "args", "timeout", "id"}`. Without a reply subject it is one-way. */
export function readJsonCall(transport: Transport, message: Message, request: Record<string, unknown>): IncomingCall {
  const { action, args = [], timeout, id } = request;
  if (!Array.isArray(args)) throw malformed('its "args" is not an array');
  const terms = readTerms({ timeout, id, oneWay: message.reply ? undefined : true });
  const body = encodeValue(args, "args", transport.limits.maxValueBytes);
  const call = new IncomingCall(randomName(), undefined, 1, readAction(action), terms, body, headersOf(message));
  if (message.reply) call.replyThrough(new JsonReplier(transport, message.reply, call));
  return call;
}

/** Gives one JSON answer. A stream's items are gathered into an array, for as long as that fits in a message. */
class JsonReplier implements Replier {
  #items: string[] | undefined;
  #size = 0;

  constructor(
    private readonly transport: Transport,
    private readonly reply: string,
    private readonly call: IncomingCall,
  ) {}

  send(kind: number, _call: number, body: Uint8Array): void {
    try {
      if (kind === Kind.stream) this.#items = [];
      else if (kind === Kind.items) this.#gather(body);
      else if (kind === Kind.result) {
        this.#publish(`{"result":${this.#items ? `[${this.#items.join(",")}]` : toJson(decodeValue(body, unbound))}}`);
      } else {
        const { fields, ...error } = decodeValue(body, unbound) as { fields?: object };
        this.#publish(toJson({ error: { ...fields, name: "LyceumError", ...error } }));
      }
    } catch (error) {
      refuseJson(this.transport, this.reply, error);
      this.call.detach();
      this.call.listener?.cancel("CANCELLED", "its answer has no JSON form that fits");
    }
  }

  async confirmed(): Promise<boolean> {
    return false;
  }

  forget(): void {}

  #gather(body: Uint8Array): void {
    let count = 0;
    for (const reader = new Reader(body, unbound); !reader.done; count++) {
      const item = toJson(reader.next());
      this.#items?.push(item);
      this.#size += item.length + 1;
    }
    if (this.#size > this.transport.maxPayload) throw this.#tooLarge();
    // Not at once, or an endless producer would never let other work in.
    realTimers.setImmediate(() => this.call.listener?.credit(count, body.length));
  }

  #publish(json: string): void {
    if (Buffer.byteLength(json) > this.transport.maxPayload) throw this.#tooLarge();
    this.transport.publish(this.reply, json);
  }

  #tooLarge(): LyceumError {
    const message = `A JSON answer must fit in one message of ${this.transport.maxPayload} bytes. Call through a handle instead.`;
    return new LyceumError("TOO_LARGE", message);
  }
}
