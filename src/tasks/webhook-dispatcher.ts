// Runs the webhook deliveries of one connection. Each registration is stored with its owner and the index of its next
// update, so when an owner dies, another connection takes over where it stopped.
import { scopes } from "../agent/scope.js";
import type { Task } from "../agent/task.js";
import { within } from "../async/timers.js";
import type { Exchange } from "../exchange/exchange.js";
import { randomName } from "../exchange/nats/subjects.js";
import { TaskLog } from "../exchange/storage/task-log.js";
import { type PendingWebhook, type WebhookRegistration, WebhookStore } from "../exchange/storage/webhook-store.js";
import { untraced } from "../telemetry/spans.js";
import { webhookReport } from "../telemetry/webhook-trace.js";
import { LyceumError, quote } from "../wire/errors.js";
import { isFinal } from "./updates.js";
import type { Webhook } from "./webhook.js";
import { deliver, openWebhook } from "./webhook-delivery.js";
import { plainFormat, type WebhookFormat } from "./webhook-registration.js";

const MAX_WEBHOOKS_PER_TASK = 16;
/** How long a close waits for the last updates of finished tasks to be posted. */
const CLOSE_WAIT = 3000;

export class WebhookDispatcher {
  /** The formats that it can post, by name. It leaves a webhook of any other format to other connections. */
  readonly #formats = new Map<string, WebhookFormat>([["lyceum", plainFormat]]);
  readonly #store: WebhookStore;
  readonly #owner: PendingWebhook["owner"];
  readonly #deliveries = new Set<{ key: string; task: string; stop: AbortController; done: Promise<void> }>();
  readonly #closing = new AbortController();
  #timer: NodeJS.Timeout | undefined;
  /** Scans cost requests, so they are off until this connection has to do with agents or webhooks. */
  #scans: "off" | "idle" | "scanning" = "off";
  /** The owner of each webhook at the last scan, so that a scan costs a ping for each process and not for each webhook. */
  #owners = new Map<string, PendingWebhook["owner"]>();
  /** The webhooks whose owner did not answer at the last scan, each as its key and the run of that owner. */
  #missing = new Set<string>();
  /** The keys at the last listing, and the sequence number of the newest webhook then. */
  #listed = { keys: [] as string[], newest: 0 };

  constructor(
    private readonly exchange: Exchange,
    private readonly allow: string[],
    private readonly host: { task(id: string): Task; hasAgents(): boolean },
  ) {
    this.#store = new WebhookStore(exchange);
    // The name is stored with each webhook, and only has to be unique.
    this.#owner = { peer: exchange.peer, run: `courier-${randomName()}` };
  }

  /** Starts the timer of the scans for orphans: webhooks whose owner is gone. */
  start(): void {
    const interval = Math.max(this.exchange.transport.limits.reconnectGrace, 100);
    this.#timer = setInterval(() => this.#scan(), interval).unref();
  }

  /** Lets it post webhooks that are registered with this format. */
  addFormat(name: string, format: WebhookFormat): void {
    this.#formats.set(name, format);
  }

  /** Turns the scans on. A connection that hosts agents needs no such call. */
  standBy(): void {
    if (this.#scans === "off") this.#scans = "idle";
  }

  /** Rejects if this process would not post to the webhook's URL. */
  async check(registration: WebhookRegistration): Promise<void> {
    await openWebhook(registration, { allow: this.allow });
  }

  /** Stores a webhook and starts to post, unless that webhook is being posted. */
  async add(registration: WebhookRegistration): Promise<void> {
    const webhook = await openWebhook(registration, { allow: this.allow });
    const keys = await this.#store.keys(registration.task);
    if (keys.length >= MAX_WEBHOOKS_PER_TASK && !keys.includes(this.#store.keyOf(registration))) {
      throw new LyceumError(
        "OVERLOADED",
        `Task ${quote(registration.task)} has ${MAX_WEBHOOKS_PER_TASK} webhooks, which is the most.`,
      );
    }
    await this.#claimAndDeliver(registration, webhook, 0, 0);
  }

  /** Ends a webhook, whoever posts it. A post that has begun may still arrive. */
  async remove(registration: Pick<WebhookRegistration, "task" | "id">): Promise<void> {
    const removed = this.#store.keyOf(registration);
    for (const { key, stop } of this.#deliveries) if (key === removed) stop.abort();
    await this.#store.remove(removed);
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    this.#closing.abort();
    const deliveries = [...this.#deliveries];
    if (deliveries.length > 0 && this.exchange.transport.connected) {
      const ends = deliveries.map(async ({ task, done }) => {
        if (isFinal((await new TaskLog(this.exchange, task).last())?.state ?? "")) await done;
      });
      await within(CLOSE_WAIT, Promise.allSettled(ends));
    }
    for (const { stop } of this.#deliveries) stop.abort();
  }

  /**
   * Stores this connection as the owner, and starts to post from the update `from`. It does nothing if the stored
   * record is no longer at the sequence number `expected`, which is 0 for a new one.
   */
  async #claimAndDeliver(
    registration: WebhookRegistration,
    webhook: Webhook,
    from: number,
    expected: number,
  ): Promise<void> {
    const { exchange } = this;
    const owner = this.#owner;
    this.standBy();
    await exchange.presence.announce();
    exchange.presence.addRun(owner.run);
    const trace = (await new TaskLog(exchange, registration.task).last())?.trace;
    let sequence = await this.#store.write({ hook: registration, owner, next: from }, expected);
    if (sequence === undefined) return;
    const claim = async (next: number) => {
      sequence = await this.#store.write({ hook: registration, owner, next }, sequence as number);
      return sequence !== undefined;
    };
    const stop = new AbortController();
    const format = this.#formats.get(registration.format) as WebhookFormat;
    const task = this.host.task(registration.task);
    const settings = { task, format, trace, from, claim, signal: stop.signal, stopRetrying: this.#closing.signal };
    const work = async () => {
      // If this fails, the next scan finds the webhook again.
      if (await deliver(registration, webhook, settings)) await this.#store.finish(sequence as number).catch(() => {});
      this.#deliveries.delete(delivery);
    };
    const done = untraced(() => scopes.run(undefined, work));
    const delivery = { key: this.#store.keyOf(registration), task: registration.task, stop, done };
    this.#deliveries.add(delivery);
  }

  async #scan(): Promise<void> {
    if (this.host.hasAgents()) this.standBy();
    const { transport } = this.exchange;
    if (!transport.connected) this.#missing.clear();
    if (this.#scans !== "idle" || !transport.connected) return;
    this.#scans = "scanning";
    try {
      await this.#adoptOrphans();
    } catch (error) {
      if (transport.connected && !this.#closing.signal.aborted) webhookReport.notChecked(error);
    }
    this.#scans = "idle";
  }

  /** An owner must be missing at two scans, since at one it may only be reconnecting. */
  async #adoptOrphans(): Promise<void> {
    const newest = await this.#store.newest();
    const mine = new Set([...this.#deliveries].map(({ key }) => key));
    // Webhooks that have finished stay in the list until the next is written, or until they seem to have no owner.
    const isCurrent =
      newest === this.#listed.newest && this.#listed.keys.every((key) => mine.has(key) || this.#owners.has(key));
    if (!isCurrent || newest === 0) this.#listed = { keys: newest > 0 ? await this.#store.keys() : [], newest };
    const { keys } = this.#listed;
    const owners = new Map<string, PendingWebhook["owner"]>();
    const present = new Map([[this.#owner.run, false]]);
    const missing = new Set<string>();
    for (const key of keys.filter((each) => !mine.has(each))) {
      const owner = this.#owners.get(key) ?? (await this.#store.read(key).catch(() => {}))?.owner;
      if (!owner) continue;
      if (!present.has(owner.run)) present.set(owner.run, await this.exchange.presence.has(owner));
      if (present.get(owner.run)) owners.set(key, owner);
      else {
        missing.add(`${key} ${owner.run}`);
        if (this.#missing.has(`${key} ${owner.run}`)) await this.#adopt(key, owner.run);
      }
    }
    this.#owners = owners;
    this.#missing = missing;
  }

  async #adopt(key: string, from: string): Promise<void> {
    const pending = await this.#store.read(key);
    if (pending?.owner.run !== from || !this.#formats.has(pending.hook.format)) return;
    // Another process may be allowed what this one is not.
    const webhook = await openWebhook(pending.hook, { allow: this.allow }).catch(() => {});
    if (webhook && !this.#closing.signal.aborted)
      await this.#claimAndDeliver(pending.hook, webhook, pending.next, pending.sequence);
  }
}
