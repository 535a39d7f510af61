// Keeps a namespace in one JetStream domain. Leaf nodes carry its subjects across domains, but each domain has streams
// of its own. With a registry in two of them, one id could have an owner in each, and both would run its calls.
import type { StreamInfo } from "@nats-io/jetstream";
import { inCleanContext } from "../../async/clean-context.js";
import { pause, realTimers } from "../../async/timers.js";
import { LyceumError, quote } from "../../wire/errors.js";
import { readJsonObject } from "../../wire/json.js";
import { type JetStream, nothingIfNoStream } from "../nats/jetstream.js";
import type { Message, Transport } from "../nats/transport.js";

const ANSWER_WAIT = 250;
const INFO_WAIT = 3000;
/** A write that every stream of the namespace's registry takes and acknowledges, and that is gone a second later. */
const PROBE = { key: "domain", content: '{"v":1}', headers: { "Nats-TTL": "1s" } };

export class DomainGuard {
  #state: "unchecked" | "checked" | "watching" = "unchecked";

  /** `stream` is the registry's. */
  constructor(
    private readonly transport: Transport,
    private readonly jetStream: JetStream,
    private readonly stream: { name: string; root: string },
  ) {}

  /** Before the registry is made: throws if it does not exist here, and yet some stream takes its writes. */
  async checkBeforeCreating(): Promise<void> {
    if (this.#state !== "unchecked") return;
    if (await this.#ownStream()) {
      if (this.#state === "unchecked") this.#state = "checked";
      return;
    }
    const { root } = this.stream;
    const asked = this.transport.request(`${root}.${PROBE.key}`, PROBE.content, ANSWER_WAIT, PROBE.headers);
    const answer = await asked.catch(() => "silent");
    // Another host may have made the stream just now.
    if (typeof answer === "object" && !(await this.#ownStream())) throw this.#conflict(domainIn(answer));
  }

  /**
   * Two domains can each have made a registry while they were apart. A host in a named domain therefore looks for a
   * second one at times, and closes its connection if that is the one to keep.
   */
  watch(): void {
    if (this.#state === "watching") return;
    this.#state = "watching";
    const { domain, connection, limits, signal } = this.transport;
    const own = domain ?? (connection.info as { domain?: string } | undefined)?.domain;
    if (!own) return;
    const look = () => this.#look(own).catch(() => {});
    const timer = inCleanContext(() => realTimers.setInterval(look, Math.max(1000, limits.hostLease / 6)).unref());
    signal.addEventListener("abort", () => realTimers.clearInterval(timer));
    void look();
  }

  async #look(own: string): Promise<void> {
    const { transport } = this;
    if (!transport.connected) return;
    const inbox = transport.newInbox();
    const others = new Set<string>();
    const answers = transport.subscribe(inbox, (answer) => {
      const domain = answer.data.length > 0 ? domainIn(answer) : undefined;
      if (domain !== undefined && domain !== own) others.add(domain);
    });
    transport.publish(`${this.stream.root}.${PROBE.key}`, PROBE.content, inbox, PROBE.headers);
    await pause(2 * ANSWER_WAIT, transport.signal);
    answers.unsubscribe();
    for (const other of others) {
      if (await this.#yieldsTo(other, own)) transport.close(new LyceumError("CLOSED", this.#conflict(other).message));
    }
  }

  /** The older registry stays. A domain with no name can't be asked, and its hosts don't look, so it always stays. */
  async #yieldsTo(other: string, own: string): Promise<boolean> {
    if (other === "") return true;
    const ours = await this.#ownStream();
    const asked = this.transport.request(`$JS.${other}.API.STREAM.INFO.${this.stream.name}`, "", INFO_WAIT);
    const answer = await asked.catch(() => "absent");
    // With no right to ask, the names decide.
    if (answer === "absent") return other < own;
    const theirs = typeof answer === "object" ? readJsonObject(answer.data).created : undefined;
    return ours !== undefined && typeof theirs === "string" && Date.parse(theirs) <= Date.parse(ours.created);
  }

  #ownStream(): Promise<StreamInfo | undefined> {
    return this.jetStream.run<StreamInfo | undefined>(
      ({ manager }) => manager.streams.info(this.stream.name),
      nothingIfNoStream,
    );
  }

  #conflict(domain: string | undefined): LyceumError {
    const where = domain ? `the JetStream domain ${quote(domain)}` : "the JetStream of another server or domain";
    const fix = domain
      ? `Connect with the option domain: ${quote(domain)}`
      : "Give that one a domain, and connect with it";
    return new LyceumError(
      "UNAVAILABLE",
      `The stream ${this.stream.name} is in ${where}, which a leaf node joins to this one. A second one would give an id two owners. ${fix}, or use another namespace.`,
    );
  }
}

/** The domain in a stream's acknowledgement, which is "" if it has no name. A refusal does not tell. */
function domainIn(answer: Message): string | undefined {
  const { error, domain = "" } = readJsonObject(answer.data);
  return error || typeof domain !== "string" || !/^[^\s.*>]*$/.test(domain) ? undefined : domain;
}
