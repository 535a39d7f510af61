import type { Queue } from "../../async/queue.js";
import { report } from "../../telemetry/reports.js";
import { FORMAT, type Frame } from "../../wire/envelope.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { encodeMailboxMessage } from "../../wire/mailbox-message.js";
import { DONE } from "../../wire/outcome.js";
import { randomName } from "../nats/subjects.js";
import { lost, mailboxFull, notOnline, terminated } from "../registry/agent-errors.js";
import type { AgentRecord } from "../registry/agent-record.js";
import { mailboxKey } from "../storage/keys.js";
import type { Parts } from "../storage/parts.js";
import type { AgentLocation } from "./agent-locator.js";
import type { CallRouter } from "./call-router.js";
import type { OutgoingCall, Posted } from "./outgoing-call.js";

const BATCH = 200;
const CHECK_EVERY = 500;
const LONG_WAIT = 10_000;
const REMEMBER_WITHDRAWN = 10_000;

/** A link's calls that go by mailbox: stores them in order, and watches them until an agent takes them. */
export class MailboxSender {
  /** Calls that were cancelled as an agent may have been taking them, and when. */
  #withdrawn: Map<number, number> | undefined;
  #state: "idle" | "watching" | "checking" = "idle";
  #checkedAt = 0;
  #reportedWait = false;
  #ownerMissingSince: number | undefined;

  constructor(private readonly link: CallRouter) {}

  /** Stores the calls at the front of the queue. The next ones wait until these are in, which keeps the order. */
  async send(
    waiting: Queue<OutgoingCall>,
    place: AgentLocation,
    belongs: (call: OutgoingCall) => boolean,
  ): Promise<void> {
    const { transport } = this.link.exchange;
    const puts: Promise<void>[] = [];
    for (let call = waiting.at(0); call && belongs(call) && puts.length < BATCH; call = waiting.at(0)) {
      // A large letter is stored after its parts, and a small one would overtake it.
      const large = call.body.length > transport.partSize / 2;
      if (large && puts.length > 0) break;
      waiting.shift();
      if (call.stage.at !== "waiting") continue;
      const refused = (call.terms.failIfOffline && !place.channel) || (place.record?.ending?.gaveUp && awaitsRun(call));
      if (refused) this.link.fail(call, notOnline(this.link.id, place.record));
      else puts.push(this.#put(call, place, puts.at(-1)).catch((error) => this.link.fail(call, error)));
      if (large) break;
    }
    await Promise.all(puts);
  }

  /** The agent moved a direct call to its mailbox: `[kind, call, mailbox, sequence, parts]`. */
  adopt(call: OutgoingCall | undefined, { call: number, head: [, , mailbox, sequence, parts] }: Frame): void {
    const placed = { sequence: Number(sequence), parts: (parts ?? undefined) as Parts | undefined };
    // One that is no longer here was cancelled meanwhile.
    if (call) this.#posted(call, String(mailbox), placed);
    else this.withdraw(number, { placed });
  }

  /** Takes back the letter of a cancelled call. One that is still being stored is taken back afterwards. */
  withdraw(call: number, posted: Pick<Posted, "placed"> | undefined): void {
    this.#withdrawn ??= new Map();
    this.#withdrawn.set(call, performance.now());
    if (!posted) return;
    const { exchange, id } = this.link;
    exchange.finishLater(exchange.stores.mail.remove(posted.placed).catch((error) => report.notWithdrawn(id, error)));
  }

  wasWithdrawn(call: number): boolean {
    return this.#withdrawn?.delete(call) ?? false;
  }

  /** The run that took this letter is gone. Whether the letter is still there tells what to do. */
  orphaned(call: OutgoingCall, posted: Posted | undefined): void {
    // With no place known yet, a durable letter is still being stored, and will be watched from then on.
    if (!posted && call.terms.durable) this.link.move(call, { at: "posting" });
    else if (!posted) this.#gone([call]);
    else {
      this.link.move(call, { at: "mailbox", posted: { ...posted, goneSince: Number.NEGATIVE_INFINITY } });
      this.#watch();
      this.#checkedAt = 0;
    }
  }

  reconnected(): void {
    this.#ownerMissingSince = undefined;
    for (const [, posted] of this.#mailed()) if (Number.isFinite(posted.goneSince)) posted.goneSince = undefined;
  }

  tick(now: number): void {
    for (const [call, at] of this.#withdrawn ?? []) {
      if (now - at < REMEMBER_WITHDRAWN) break;
      this.#withdrawn?.delete(call);
    }
    if (this.#state !== "watching" || now - this.#checkedAt < CHECK_EVERY) return;
    if (this.#mailed().next().done) {
      this.#state = "idle";
      this.#reportedWait = false;
      return;
    }
    this.#state = "checking";
    // A check that fails is made again, and a server that stays away fails the calls through the link.
    void this.#check()
      .catch(() => {})
      .finally(() => {
        this.#state = "watching";
        this.#checkedAt = performance.now();
      });
  }

  async #put(call: OutgoingCall, { mailbox, type }: AgentLocation, behind: Promise<void> | undefined): Promise<void> {
    const { link } = this;
    const { number, action, body, headers, deadline, stage } = call;
    const terms = { ...call.terms, deadline };
    const letter = { from: link.address, call: number, action, terms, body };
    const bytes = encodeMailboxMessage({ ...letter, again: stage.at === "waiting" && stage.again ? true : undefined });
    const again = () => {
      const answered = call.stage.at === "settled" && !call.stage.withdrawn;
      if (answered) throw new LyceumError("CANCELLED", "The call has settled, so its letter is not sent again.");
      return encodeMailboxMessage({ ...letter, again: true });
    };
    link.move(call, { at: "posting" });
    call.sent(type);
    const options = { id: `${randomName()}${number}`, headers, again, behind };
    const placed = await link.exchange.stores.mail.put(mailboxKey(link.id, mailbox), bytes, options);
    if (typeof placed === "string") throw mailboxFull(link.id);
    this.#posted(call, mailbox, placed);
  }

  #posted(call: OutgoingCall, mailbox: string, placed: Posted["placed"]): void {
    const { link } = this;
    const { stage } = call;
    const posted = { placed, mailbox, since: performance.now() };
    link.lastMail = Math.max(link.lastMail, placed.sequence);
    if (stage.at === "settled") {
      if (stage.withdrawn) this.withdraw(call.number, posted);
    } else if (stage.at === "taken") stage.posted = posted;
    else if (stage.at !== "waiting") {
      call.queued();
      link.move(call, { at: "mailbox", posted });
      if (!call.terms.oneWay) this.#watch();
      else if (link.finish(call)) call.settle(DONE);
    }
  }

  #watch(): void {
    if (this.#state !== "idle") return;
    this.#state = "watching";
    this.#checkedAt = performance.now();
  }

  *#mailed(): Generator<[OutgoingCall, Posted]> {
    for (const call of this.link.calls.values()) if (call.stage.at === "mailbox") yield [call, call.stage.posted];
  }

  async #check(): Promise<void> {
    const { link } = this;
    const { registry, transport } = link.exchange;
    const startedAt = performance.now();
    const record = await registry.read(link.id);
    const abandoned = await this.#isAbandoned(record);
    const open = record?.status === "terminated" ? undefined : record?.mailbox;
    let oldest = startedAt;
    for (const [call, posted] of this.#mailed()) {
      if (posted.since > startedAt) continue;
      oldest = Math.min(oldest, posted.since);
      // A call that an agent had taken is not among the mail that termination deleted.
      if (posted.goneSince === Number.NEGATIVE_INFINITY && !call.terms.durable) continue;
      if (posted.mailbox !== open) link.fail(call, terminated(link.id, record));
      else if (abandoned || (record?.ending?.gaveUp && awaitsRun(call))) {
        link.cancel(call, "CANCELLED");
        call.fail(abandoned ? neverAgain(link.id) : notOnline(link.id, record));
      }
    }
    if (startedAt - oldest > LONG_WAIT && !this.#reportedWait) {
      this.#reportedWait = true;
      report.longWait(link.id, startedAt - oldest, record?.status === "online");
    }
    // The server's own word of new mail is not repeated if it gets lost.
    if (record?.status === "online")
      transport.publish(link.subject, JSON.stringify({ v: FORMAT, mail: link.lastMail }));
    await this.#findGone(record);
  }

  async #isAbandoned(record: AgentRecord | undefined): Promise<boolean> {
    const { registry, transport } = this.link.exchange;
    const missing = record?.status === "online" && record.ephemeral && !(await registry.isOnline(record));
    this.#ownerMissingSince = missing ? (this.#ownerMissingSince ?? performance.now()) : undefined;
    return performance.now() - (this.#ownerMissingSince ?? Number.POSITIVE_INFINITY) > transport.limits.reconnectGrace;
  }

  /** Letters are taken oldest first, so the search ends at the first plain one that is still there. */
  async #findGone(record: AgentRecord | undefined): Promise<void> {
    const { stores, transport, presence } = this.link.exchange;
    const gone: [OutgoingCall, Posted][] = [];
    const found = { durable: false, plain: false };
    let busy: boolean | undefined;
    for (const [call, posted] of this.#mailed()) {
      const kind = call.terms.durable ? "durable" : "plain";
      if (found[kind] && posted.goneSince === undefined) continue;
      if (await stores.mail.at(posted.placed.sequence)) {
        found[kind] = true;
        posted.goneSince = undefined;
        continue;
      }
      // Whoever took it says so before deleting it. That word gets the time of a reconnect to arrive.
      posted.goneSince ??= performance.now();
      if (Number.isFinite(posted.goneSince) && record?.owner) {
        // A blocked process can't repeat a word that was lost, so its time does not count.
        busy ??= (await presence.of(record.owner)) === "busy";
        if (busy) posted.goneSince = performance.now();
      }
      if (performance.now() - posted.goneSince >= transport.limits.reconnectGrace) gone.push([call, posted]);
    }
    this.#gone(
      gone.filter(([{ stage }, posted]) => stage.at === "mailbox" && stage.posted === posted).map(([call]) => call),
    );
  }

  /** A durable call is sent again: if it has run, the agent answers from its receipt. */
  #gone(calls: OutgoingCall[]): void {
    const { link } = this;
    for (const call of calls) if (!call.terms.durable) link.fail(call, lost(link.id, call.action));
    const durable = calls.filter((call) => call.terms.durable);
    if (durable.length > 0) link.resend(durable, { at: "waiting", again: true });
  }
}

/** One-way and durable calls stay in the mailbox of an agent that gave up, for whoever launches it next. */
function awaitsRun({ terms }: OutgoingCall): boolean {
  return !terms.oneWay && !terms.durable;
}

function neverAgain(id: string): LyceumError {
  return new LyceumError(
    "AGENT_OFFLINE",
    `The process of agent ${quote(id)} is gone, and nobody will run it again. Launch a new agent; a chosen id or \`restart\` keeps mail for the next run.`,
  );
}
