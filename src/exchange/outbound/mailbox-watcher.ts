// Watches the calls that wait in one agent's mailbox. It fails those that can no longer be answered, and has durable
// ones sent again if their message was lost.
import { keyedReport } from "../../telemetry/on-demand/keyed-trace.js";
import { report } from "../../telemetry/reports.js";
import { FORMAT } from "../../wire/envelope.js";
import { type ErrorCode, LyceumError, quote } from "../../wire/errors.js";
import type { Transport } from "../nats/transport.js";
import { lost, notOnline, terminated } from "../registry/agent-errors.js";
import type { AgentRecord } from "../registry/agent-record.js";
import type { KeyStarter } from "../registry/keyed/key-starter.js";
import { typeInId } from "../registry/keyed/keyed-names.js";
import type { Presence } from "../registry/presence.js";
import type { Registry } from "../registry/registry.js";
import type { Stores } from "../storage/stores.js";
import type { OpenCalls } from "./open-calls.js";
import type { OutgoingCall, Stage } from "./outgoing-call.js";
import { findSent, type SentMessage } from "./sent-message.js";

const CHECK_EVERY = 500;
/** A call that has waited this long is worth a warning. */
const LONG_WAIT = 10_000;

export interface MailboxWatcherServices {
  readonly transport: Pick<Transport, "limits" | "publish">;
  readonly stores: Pick<Stores, "mail">;
  readonly registry: Pick<Registry, "read" | "isOnline">;
  readonly presence: Pick<Presence, "of">;
  readonly keys: Pick<KeyStarter, "isKey" | "startSoon">;
}

/** Whoever sent the calls. */
export interface MailboxWatcherUser {
  /** The agent's id. */
  readonly id: string;
  /** The agent's subject. */
  readonly subject: string;
  /** Where the agent sends its answers. */
  readonly address: string;
  /** The sequence number of the newest message sent. */
  readonly lastMail: number;
  cancel(call: OutgoingCall, code: ErrorCode): void;
  resend(calls: OutgoingCall[], stage: Stage): void;
}

type State =
  /** No call was in the mailbox at the last look. */
  { is: "idle" } | { is: "waiting"; nextCheckAt: number } | { is: "checking" };

const IDLE: State = { is: "idle" };

export class MailboxWatcher {
  #state = IDLE;
  /** A long wait is reported once, until no call is left in the mailbox. */
  #reportedLongWait = false;
  /** Since when every check has found the process gone of an agent that nobody would launch again. */
  #ownerMissingSince: number | undefined;

  constructor(
    private readonly services: MailboxWatcherServices,
    private readonly user: MailboxWatcherUser,
    private readonly calls: OpenCalls,
  ) {}

  /** A call is in the mailbox now. Checks go on until none is. */
  watch(): void {
    if (this.#state.is === "idle") this.#checkIn(CHECK_EVERY);
  }

  /** The run that took this call is gone. What happens next depends on whether its message is still in the mailbox. */
  orphaned(call: OutgoingCall, message: SentMessage | undefined): void {
    if (message) {
      this.calls.move(call, { at: "mailbox", message: message.orphaned() });
      if (this.#state.is !== "checking") this.#checkIn(0);
    } else if (call.terms.durable) {
      // The server has yet to confirm the message. It is watched from then on.
      this.calls.move(call, { at: "storing" });
    } else this.#lose([call]);
  }

  /** Our own time off the server does not count against the agent. */
  reconnected(): void {
    this.#ownerMissingSince = undefined;
    for (const [, message] of this.calls.inMailbox()) if (message.state === "missing") message.markStored();
  }

  tick(now: number): void {
    if (this.#state.is !== "waiting" || now < this.#state.nextCheckAt) return;
    if (this.calls.inMailbox().next().done) {
      this.#state = IDLE;
      this.#reportedLongWait = false;
      return;
    }
    this.#state = { is: "checking" };
    // A check that fails is made again. If the server stays away, the router fails the calls.
    void this.#check()
      .catch(() => {})
      .finally(() => this.#checkIn(CHECK_EVERY));
  }

  #checkIn(delay: number): void {
    this.#state = { is: "waiting", nextCheckAt: performance.now() + delay };
  }

  async #check(): Promise<void> {
    const { user, calls } = this;
    const { registry, transport, keys } = this.services;
    const startedAt = performance.now();
    const record = await registry.read(user.id);
    const abandoned = await this.#isAbandoned(record);
    const openMailbox = record?.status === "terminated" ? undefined : record?.mailbox;
    let oldest = startedAt;
    for (const [call, message] of calls.inMailbox()) {
      // The record may be older than this message.
      if (message.storedAt > startedAt) continue;
      oldest = Math.min(oldest, message.storedAt);
      // A plain call that a run had taken may have run, so it must not fail as one that never started.
      if (message.state === "orphaned" && !call.terms.durable) continue;
      if (message.mailbox !== openMailbox) calls.fail(call, mailboxClosed(user.id, record));
      else if (abandoned || waitsInVain(call, record)) {
        user.cancel(call, "CANCELLED");
        call.fail(abandoned ? abandonedAgent(user.id) : notOnline(user.id, record));
      }
    }
    const needsHost = oldest < startedAt && (await keys.isKey(user.id)) && !(await registry.isOnline(record));
    // The host that was asked at first may have been full, or have died.
    if (needsHost && !calls.inMailbox().next().done) keys.startSoon(user.id);
    if (startedAt - oldest > LONG_WAIT && !this.#reportedLongWait) {
      this.#reportedLongWait = true;
      if (needsHost) keyedReport.unserved(user.id, typeInId(user.id) as string, startedAt - oldest);
      else report.longWait(user.id, startedAt - oldest, await registry.isOnline(record));
    }
    // The server tells an agent of new mail only once, and that notice can get lost.
    if (record?.status === "online")
      transport.publish(user.subject, JSON.stringify({ v: FORMAT, mail: user.lastMail }));
    await this.#findLost(record);
  }

  /** Whether the agent's process has been gone for longer than a reconnect takes, and nobody will run it again. */
  async #isAbandoned(record: AgentRecord | undefined): Promise<boolean> {
    const { registry, transport } = this.services;
    const missing = record?.status === "online" && record.ephemeral && !(await registry.isOnline(record));
    if (!missing) {
      this.#ownerMissingSince = undefined;
      return false;
    }
    this.#ownerMissingSince ??= performance.now();
    return performance.now() - this.#ownerMissingSince > transport.limits.reconnectGrace;
  }

  /**
   * Looks for messages that have left the mailbox with no answer to come. An agent takes messages oldest first, so once
   * one is found still there, later ones of its kind need no look. Durable ones are a kind of their own, since
   * they stay in the mailbox while they run.
   */
  async #findLost(record: AgentRecord | undefined): Promise<void> {
    const { stores, transport, presence } = this.services;
    const candidates: [OutgoingCall, SentMessage][] = [];
    const found = { durable: false, plain: false };
    let busy: boolean | undefined;
    for (const [call, message] of this.calls.inMailbox()) {
      const kind = call.terms.durable ? "durable" : "plain";
      if (found[kind] && message.state === "stored") continue;
      if (await findSent(stores.mail, message.position, this.user.address, call.number)) {
        found[kind] = true;
        message.markStored();
        continue;
      }
      // An agent says that it has taken a message before it deletes it. That notice gets the time of a reconnect.
      if (message.state === "stored") message.markMissing();
      if (message.state === "missing" && record?.owner) {
        // A blocked process can't repeat a notice that was lost, so the wait starts again while it is blocked.
        busy ??= (await presence.of(record.owner)) === "busy";
        if (busy) message.markMissing();
      }
      if (message.isLost(transport.limits.reconnectGrace)) candidates.push([call, message]);
    }
    const unchanged = candidates.filter(([{ stage }, message]) => stage.at === "mailbox" && stage.message === message);
    this.#lose(
      unchanged.map(([call]) => call),
      record?.ending?.error,
    );
  }

  /** A plain call fails. A durable call is sent again: if it has run, the agent answers from its receipt. */
  #lose(calls: OutgoingCall[], cause?: string): void {
    for (const call of calls) if (!call.terms.durable) this.calls.fail(call, lost(this.user.id, call.action, cause));
    const durable = calls.filter((call) => call.terms.durable);
    if (durable.length > 0) this.user.resend(durable, { at: "waiting", again: true });
  }
}

/**
 * Whether a call would wait for an agent that has used up its restarts. One-way and durable calls may: they stay in the
 * mailbox for whoever launches the agent next.
 */
export function waitsInVain({ terms }: OutgoingCall, record: AgentRecord | undefined): boolean {
  return Boolean(record?.ending?.gaveUp) && !terms.oneWay && !terms.durable;
}

/** The error for a call whose mailbox is not the one that the agent's record names as open. */
export function mailboxClosed(id: string, record: AgentRecord | undefined): LyceumError {
  if (record?.status === "terminated") return terminated(id, record);
  return new LyceumError(
    "AGENT_TERMINATED",
    `The mailbox of agent ${quote(id)} that this call went to is gone: the agent was terminated, or the NATS store has lost it. Make the call again once the agent is launched.`,
  );
}

function abandonedAgent(id: string): LyceumError {
  return new LyceumError(
    "AGENT_OFFLINE",
    `The process of agent ${quote(id)} is gone, and nobody will run it again. Launch a new agent; a chosen id or \`restart\` keeps mail for the next run.`,
  );
}
