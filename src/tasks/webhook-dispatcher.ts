import { scopes } from "../agent/scope.js";
import type { Task } from "../agent/task.js";
import { within } from "../async/timers.js";
import type { Exchange } from "../exchange/exchange.js";
import { randomName } from "../exchange/nats/subjects.js";
import { TaskLog } from "../exchange/storage/task-log.js";
import { type Posting, type WebhookRegistration, WebhookStore } from "../exchange/storage/webhook-store.js";
import { untraced } from "../telemetry/spans.js";
import { webhookReport } from "../telemetry/webhook-trace.js";
import { LyceumError, quote } from "../wire/errors.js";
import { isFinal } from "./updates.js";
import type { Webhook } from "./webhook.js";
import { deliver, openWebhook } from "./webhook-delivery.js";
import { type Format, plainFormat } from "./webhook-registration.js";

const MAX_HOOKS = 16;
/** How long a close waits for the last updates of finished tasks to be posted. */
const LAST_POSTS = 3000;

/** Posts task updates for one connection, and takes over the hooks of connections that are gone. */
export class WebhookDispatcher {
  /** The forms that it can post. It leaves hooks of other forms to others. */
  readonly formats = new Map<string, Format>([["lyceum", plainFormat]]);
  readonly #store: WebhookStore;
  readonly #owner: Posting["owner"];
  readonly #deliveries = new Set<{ key: string; task: string; stop: AbortController; done: Promise<void> }>();
  readonly #closing = new AbortController();
  readonly #timer: NodeJS.Timeout;
  #standingBy = false;
  #looking = false;
  /** The owner of each hook at the last look, so that a look costs a ping for each process and not for each hook. */
  #owners = new Map<string, Posting["owner"]>();
  #missing = new Set<string>();

  constructor(
    private readonly exchange: Exchange,
    private readonly allow: string[],
    private readonly host: { task(id: string): Task; hasAgents(): boolean },
  ) {
    this.#store = new WebhookStore(exchange);
    this.#owner = { peer: exchange.peer, run: `courier-${randomName()}` };
    this.#timer = setInterval(() => this.#look(), Math.max(exchange.transport.limits.reconnectGrace, 100)).unref();
  }

  /** From now on it looks for hooks that nobody posts. One that hosts agents does so unasked. */
  standBy(): void {
    this.#standingBy = true;
  }

  /** Rejects if this process would not post to the hook's URL. */
  async check(hook: WebhookRegistration): Promise<void> {
    await openWebhook(hook, { allow: this.allow });
  }

  /** Stores a hook and starts to post, unless that hook is being posted. */
  async add(hook: WebhookRegistration): Promise<void> {
    const webhook = await openWebhook(hook, { allow: this.allow });
    const keys = await this.#store.keys(hook.task);
    if (keys.length >= MAX_HOOKS && !keys.includes(this.#store.keyOf(hook))) {
      throw new LyceumError("OVERLOADED", `Task ${quote(hook.task)} has ${MAX_HOOKS} webhooks, which is the most.`);
    }
    await this.#take(hook, webhook, 0, 0);
  }

  /** Ends a hook, whoever posts it. A post that has begun may still arrive. */
  async remove(hook: Pick<WebhookRegistration, "task" | "id">): Promise<void> {
    const removed = this.#store.keyOf(hook);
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
      await within(LAST_POSTS, Promise.allSettled(ends));
    }
    for (const { stop } of this.#deliveries) stop.abort();
  }

  async #take(hook: WebhookRegistration, webhook: Webhook, from: number, expected: number): Promise<void> {
    const { exchange } = this;
    const owner = this.#owner;
    this.standBy();
    await exchange.presence.announce();
    exchange.presence.addRun(owner.run);
    const trace = (await new TaskLog(exchange, hook.task).last())?.trace;
    let sequence = await this.#store.write({ hook, owner, next: from }, expected);
    if (sequence === undefined) return;
    const claim = async (next: number) => {
      sequence = await this.#store.write({ hook, owner, next }, sequence as number);
      return sequence !== undefined;
    };
    const stop = new AbortController();
    const format = this.formats.get(hook.format) as Format;
    const task = this.host.task(hook.task);
    const errand = { task, format, trace, from, claim, signal: stop.signal, hurry: this.#closing.signal };
    const work = async () => {
      // If this fails, the next look finds the hook again.
      if (await deliver(hook, webhook, errand)) await this.#store.finish(sequence as number).catch(() => {});
      this.#deliveries.delete(delivery);
    };
    const done = untraced(() => scopes.run(undefined, work));
    const delivery = { key: this.#store.keyOf(hook), task: hook.task, stop, done };
    this.#deliveries.add(delivery);
  }

  async #look(): Promise<void> {
    this.#standingBy ||= this.host.hasAgents();
    const { transport } = this.exchange;
    if (!transport.connected) this.#missing.clear();
    if (!this.#standingBy || this.#looking || !transport.connected) return;
    this.#looking = true;
    try {
      await this.#adoptOrphans();
    } catch (error) {
      if (transport.connected && !this.#closing.signal.aborted) webhookReport.notChecked(error);
    }
    this.#looking = false;
  }

  /** An owner must be missing at two looks, since at one it may only be reconnecting. */
  async #adoptOrphans(): Promise<void> {
    const keys = await this.#store.keys();
    const mine = new Set([...this.#deliveries].map(({ key }) => key));
    const owners = new Map<string, Posting["owner"]>();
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
    const posting = await this.#store.read(key);
    if (posting?.owner.run !== from || !this.formats.has(posting.hook.format)) return;
    // Another process may be allowed what this one is not.
    const webhook = await openWebhook(posting.hook, { allow: this.allow }).catch(() => {});
    if (webhook && !this.#closing.signal.aborted)
      await this.#take(posting.hook, webhook, posting.next, posting.sequence);
  }
}
