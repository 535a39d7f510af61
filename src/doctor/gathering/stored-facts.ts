// Reads what the streams hold about agents: their mail, their crashes and their parked calls. Each kind is found by one
// listing, so agents that have none cost nothing.
import { mapBounded } from "../../async/concurrency.js";
import type { Exchange } from "../../exchange/exchange.js";
import { textOf } from "../../exchange/nats/subjects.js";
import type { AgentRecord } from "../../exchange/registry/agent-record.js";
import { peekMail } from "../../exchange/registry/mail-inspection.js";
import type { Parked } from "../../exchange/registry/parked-calls.js";
import { mailboxKey } from "../../exchange/storage/keys.js";
import { traceIdIn } from "../../wire/envelope.js";
import type { AgentActivity } from "../../wire/health/host-report.js";
import type { AgentSnapshot, CrashHistory, MailSnapshot } from "../../wire/health/snapshot.js";
import { decodeValue } from "../../wire/value-reader.js";

/** For each kind of fact, this many agents are looked at. */
const MAX_AGENTS = 200;
/** How many messages of a mailbox are read, beyond those that may be running. */
const MAIL_READ = 5;
const MAX_RUNNING_READ = 100;

const agentIn = (key: string) => textOf(key.split(".")[1] as string);

export class StoredFacts {
  /** The agents that have any, up to the bound. */
  readonly ids: string[];
  readonly omissions: string[] = [];
  readonly #mailed: Set<string>;
  readonly #crashed: Set<string>;

  static async list(exchange: Exchange): Promise<StoredFacts> {
    const { registry, mail } = exchange.stores;
    const [mailboxes, crashed, parkedKeys] = await Promise.all([
      mail.pages.list("box.*.*", { broad: true }),
      exchange.registry.crashes.ids(),
      registry.pages.list("parked.*.*"),
    ]);
    const parked = new Map<string, { count: number; key: string }>();
    for (const key of parkedKeys?.keys() ?? []) {
      parked.set(agentIn(key), { count: (parked.get(agentIn(key))?.count ?? 0) + 1, key });
    }
    const facts = new StoredFacts(exchange, mailboxes ?? new Map(), crashed, parked);
    if (!mailboxes) facts.omissions.push("Too many agents have mail to list their mailboxes.");
    if (!parkedKeys) facts.omissions.push("Too many calls are parked to list them.");
    return facts;
  }

  private constructor(
    private readonly exchange: Exchange,
    private readonly mailboxes: Map<string, number>,
    crashed: string[],
    private readonly parked: Map<string, { count: number; key: string }>,
  ) {
    const fullestFirst = [...mailboxes].sort(([, a], [, b]) => b - a).map(([key]) => agentIn(key));
    this.#mailed = new Set(this.#bounded(fullestFirst, "have mail"));
    this.#crashed = new Set(this.#bounded(crashed, "have crashed in the last hour"));
    this.ids = [...this.#mailed, ...this.#crashed, ...this.#bounded([...parked.keys()], "have parked calls")];
  }

  /** Adds the facts to the agents that have a record. `now` is the server's time. */
  async addTo(agents: AgentSnapshot[], records: Map<string, AgentRecord>, now: () => number): Promise<void> {
    await mapBounded(agents, 32, async (agent) => {
      const record = records.get(agent.id);
      if (!record) return;
      if (this.#mailed.has(agent.id)) agent.mail = await this.#mail(record, agent.activity, now);
      if (this.#crashed.has(agent.id)) agent.crashes = await this.#crashes(record, now);
      agent.parked = await this.#parkedAt(agent.id);
    });
  }

  #bounded(ids: string[], what: string): string[] {
    if (ids.length > MAX_AGENTS) this.omissions.push(`${ids.length} agents ${what}, and ${MAX_AGENTS} were looked at.`);
    return ids.slice(0, MAX_AGENTS);
  }

  /** A durable call stays in the mailbox while it runs, and does not count as waiting. */
  async #mail(
    record: AgentRecord,
    activity: AgentActivity | undefined,
    now: () => number,
  ): Promise<MailSnapshot | undefined> {
    const count = this.mailboxes.get(mailboxKey(record.id, record.mailbox)) ?? 0;
    if (count === 0) return undefined;
    const started = new Set(activity?.calls.map(({ id }) => id));
    const first = await peekMail(this.exchange, record, MAIL_READ + Math.min(started.size, MAX_RUNNING_READ));
    const waiting = first.filter(({ id }) => !started.has(id));
    const [oldest] = waiting;
    return {
      count: count - (first.length - waiting.length),
      oldest: oldest && { age: now() - oldest.time, action: oldest.action, traceId: traceIdIn(oldest.headers) },
      oneWay: waiting.every(({ terms }) => terms.oneWay === true),
    };
  }

  async #crashes({ id, owner }: AgentRecord, now: () => number): Promise<CrashHistory | undefined> {
    const stored = await this.exchange.registry.crashes.read(id);
    const last = stored?.latest.at(-1);
    if (!stored || !last) return undefined;
    const isFollowed = owner !== undefined && owner.run !== last.run;
    const lastAge = Math.max(0, now() - stored.storedAt);
    return {
      count: stored.count,
      restarts: stored.count - (isFollowed ? 0 : 1),
      latest: stored.latest.map(({ at, reason, error, place }) => ({
        age: lastAge + last.at - at,
        reason,
        error,
        place,
      })),
    };
  }

  async #parkedAt(id: string): Promise<AgentSnapshot["parked"]> {
    const { registry } = this.exchange.stores;
    const listed = this.parked.get(id);
    const entry = listed && (await registry.last(listed.key));
    const bytes = entry && (await registry.load(entry));
    if (!listed || !entry || !bytes) return undefined;
    return { count: listed.count, reason: (decodeValue(bytes) as Parked).reason, traceId: traceIdIn(entry.headers) };
  }
}
