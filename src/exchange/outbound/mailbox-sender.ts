// Stores one manager's calls in one agent's mailbox, in order, and deletes those that are cancelled.
import { report } from "../../telemetry/reports.js";
import type { Frame } from "../../wire/envelope.js";
import { LyceumError } from "../../wire/errors.js";
import { encodeMailboxMessage, storedTerms } from "../../wire/mailbox-message.js";
import { DONE } from "../../wire/outcome.js";
import { randomName } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import { mailboxFull, notOnline } from "../registry/agent-errors.js";
import type { Registry } from "../registry/registry.js";
import { mailboxKey } from "../storage/keys.js";
import type { Parts } from "../storage/parts.js";
import type { Stores } from "../storage/stores.js";
import type { StoredPosition } from "../storage/stream-store.js";
import type { AgentLocation } from "./agent-locator.js";
import { type MailboxWatcher, mailboxClosed, waitsInVain } from "./mailbox-watcher.js";
import type { OpenCalls } from "./open-calls.js";
import type { OutgoingCall } from "./outgoing-call.js";
import { findSent, SentMessage } from "./sent-message.js";

/** The most messages that are being stored at one time. */
const BATCH = 200;
const REMEMBER_WITHDRAWN = 10_000;

export interface MailboxSenderServices {
  readonly transport: Pick<Transport, "partSize">;
  readonly stores: Pick<Stores, "mail">;
  readonly registry: Pick<Registry, "read">;
  finishLater(work: Promise<unknown>): void;
}

/** The agent that the calls are for, and the address where it must send its answers. */
interface Addresses {
  readonly id: string;
  readonly address: string;
}

export class MailboxSender {
  #lastSequence = 0;
  /** When each call was cancelled, by its number, oldest first. An agent may have been taking it at that moment. */
  #withdrawn: Map<number, number> | undefined;

  constructor(
    private readonly services: MailboxSenderServices,
    private readonly addresses: Addresses,
    private readonly calls: OpenCalls,
    private readonly watcher: Pick<MailboxWatcher, "watch">,
  ) {}

  /** The sequence number of our newest message in the mailbox, or 0. It never goes down. */
  get lastSequence(): number {
    return this.#lastSequence;
  }

  /** Stores one batch from the front of the queue. To keep the order, nothing else may be sent until that is done. */
  async send(location: AgentLocation, which: "all" | "durable"): Promise<void> {
    const { calls } = this;
    const writes: Promise<void>[] = [];
    for (let call = calls.nextWaiting(); call && writes.length < BATCH; call = calls.nextWaiting()) {
      if (which === "durable" && !call.terms.durable) break;
      // A large message is stored after its parts, so a small one would overtake it. It gets a batch to itself.
      const large = call.body.length > this.services.transport.partSize / 2;
      if (large && writes.length > 0) break;
      calls.dequeue();
      const refused = (call.terms.failIfOffline && !location.channel) || waitsInVain(call, location.record);
      if (refused) calls.fail(call, notOnline(this.addresses.id, location.record));
      else writes.push(this.#store(call, location, writes.at(-1)).catch((error) => calls.fail(call, error)));
      if (large) break;
    }
    await Promise.all(writes);
  }

  /** The agent has moved a direct call to its mailbox. The frame's head is `[kind, call, mailbox, sequence, parts]`. */
  movedByAgent({ call: number, head: [, , mailbox, sequence, parts] }: Frame): void {
    const position = { sequence: Number(sequence), parts: (parts ?? undefined) as Parts | undefined };
    const call = this.calls.get(number);
    // A call that is no longer open was cancelled meanwhile.
    if (call) this.#stored(call, String(mailbox), position);
    else this.withdraw(number, position);
  }

  /** Deletes the message of a cancelled call. One that has no position yet is deleted once it has been stored. */
  withdraw(call: number, position: StoredPosition | undefined): void {
    this.#withdrawn ??= new Map();
    this.#withdrawn.set(call, performance.now());
    if (!position) return;
    const { services, addresses } = this;
    const { mail } = services.stores;
    const removal = findSent(mail, position, addresses.address, call).then((entry) => entry && mail.remove(entry));
    services.finishLater(removal.catch((error) => report.notWithdrawn(addresses.id, error)));
  }

  /** Whether this call was cancelled lately. It says so only once. */
  wasWithdrawn(call: number): boolean {
    return this.#withdrawn?.delete(call) ?? false;
  }

  tick(now: number): void {
    for (const [call, at] of this.#withdrawn ?? []) {
      if (now - at < REMEMBER_WITHDRAWN) break;
      this.#withdrawn?.delete(call);
    }
  }

  async #store(call: OutgoingCall, location: AgentLocation, behind: Promise<void> | undefined): Promise<void> {
    const { mailbox, type, channel } = location;
    const { id, address } = this.addresses;
    const { number, action, body, headers, deadline, stage } = call;
    const message = { from: address, call: number, action, terms: storedTerms(call.terms, deadline), body };
    const bytes = encodeMailboxMessage({ ...message, again: stage.at === "waiting" && stage.again ? true : undefined });
    const again = () => {
      const answered = call.stage.at === "settled" && !call.stage.withdrawn;
      if (answered) throw new LyceumError("CANCELLED", "The call has settled, so its message is not stored again.");
      return encodeMailboxMessage({ ...message, terms: storedTerms(call.terms, deadline), again: true });
    };
    this.calls.move(call, { at: "storing" });
    call.sent(type);
    // The trouble may have been the loss of the store. Nobody would ever read a mailbox that went with it.
    const confirm = async () => {
      const record = await this.services.registry.read(id);
      if (record?.mailbox !== mailbox && call.stage.at === "storing") throw mailboxClosed(id, record);
    };
    const options = {
      id: `${randomName()}${number}`,
      headers,
      again,
      behind,
      confirm,
      hasReader: channel !== undefined,
    };
    const position = await this.services.stores.mail.put(mailboxKey(id, mailbox), bytes, options);
    if (typeof position === "string") throw mailboxFull(id);
    this.#stored(call, mailbox, position);
  }

  /** The call may have moved on while it was being stored: the agent can be quicker than the server's confirmation. */
  #stored(call: OutgoingCall, mailbox: string, position: StoredPosition): void {
    const { calls } = this;
    const { stage } = call;
    const message = new SentMessage(position, mailbox, performance.now());
    this.#lastSequence = Math.max(this.#lastSequence, position.sequence);
    if (stage.at === "settled") {
      if (stage.withdrawn) this.withdraw(call.number, position);
    } else if (stage.at === "taken") calls.move(call, { ...stage, message });
    else if (stage.at !== "waiting") {
      call.queued();
      calls.move(call, { at: "mailbox", message });
      if (!call.terms.oneWay) this.watcher.watch();
      else if (calls.finish(call)) call.settle(DONE);
    }
  }
}
