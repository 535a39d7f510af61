// Answers the doctor for all the runs of one manager: their figures, and what each is doing now.
import { hostname } from "node:os";
import type { Exchange } from "../../../exchange/exchange.js";
import { errorText } from "../../../exchange/registry/agent-record.js";
import { encodeReport } from "../../../exchange/registry/survey/report-bytes.js";
import { HostFigures } from "../../../telemetry/figures/host-figures.js";
import { recentLosses } from "../../../telemetry/figures/recent-losses.js";
import { FORMAT } from "../../../wire/envelope.js";
import { placeOf } from "../../../wire/health/code-place.js";
import type { AgentActivity, HostReport } from "../../../wire/health/host-report.js";

/** A run as the reporter knows it. */
export interface ReportedRun {
  readonly id: string;
  readonly run: string;
  /** What it is doing, with at most so many entries of each kind. */
  activity(most: number): AgentActivity;
}

/** How many agents are described, and how many entries of each kind they share. Each step is for a smaller message. */
const BOUNDS = [
  { agents: 1000, entries: 2000, actions: 2000, ids: true },
  { agents: 100, entries: 200, actions: 200, ids: false },
  { agents: 10, entries: 10, actions: 20, ids: false },
  { agents: 1, entries: 1, actions: 1, ids: false },
];
/** The crash of a whole process is noted for this many of its agents. */
const MAX_CRASHES = 20;

const reporters = new WeakMap<Exchange, HostReporter>();

export class HostReporter {
  readonly figures = new HostFigures();
  readonly #runs = new Set<ReportedRun>();

  /** The reporter of an exchange, which answers from now on. */
  static of(exchange: Exchange): HostReporter {
    const known = reporters.get(exchange);
    if (known) return known;
    const reporter = new HostReporter(exchange);
    reporters.set(exchange, reporter);
    exchange.presence.answerDoctor(() => reporter.#answer());
    return reporter;
  }

  private constructor(private readonly exchange: Pick<Exchange, "transport" | "registry">) {}

  /** Reports on a run until `ended` resolves. */
  add(run: ReportedRun, ended: Promise<unknown>): void {
    this.#runs.add(run);
    void ended.then(() => this.#runs.delete(run));
  }

  /** Notes that an error which belongs to no agent is about to end them all. It never rejects. */
  async noteCrash(error: unknown): Promise<void> {
    const ending = { reason: "lost" as const, error: errorText(error), place: placeOf(error) };
    const runs = [...this.#runs].slice(0, MAX_CRASHES);
    await Promise.all(runs.map(({ id, run }) => this.exchange.registry.crashes.add(id, run, ending)));
  }

  #answer(): Uint8Array {
    const runs = [...this.#runs];
    const active = runs
      .map((run) => ({ run, urgency: urgencyOf(run.activity(1)) }))
      .filter(({ urgency }) => urgency >= 0)
      .sort((a, b) => b.urgency - a.urgency);
    const lastAge = ({ periods }: HostReport["actions"][number]) => periods.at(-1)?.lastAge ?? 0;
    const actions = this.figures.histories().sort((a, b) => lastAge(a) - lastAge(b));
    let bytes: Uint8Array = new Uint8Array(0);
    for (const bound of BOUNDS) {
      const described = active.slice(0, bound.agents);
      const most = Math.ceil(bound.entries / Math.max(described.length, 1));
      bytes = encodeReport({
        v: FORMAT,
        machine: hostname(),
        pid: process.pid,
        now: Date.now(),
        agentCount: runs.length,
        agents: bound.ids ? runs.map(({ id }) => id) : undefined,
        active: described.map(({ run }) => run.activity(most)),
        actions: actions.slice(0, bound.actions),
        losses: recentLosses(),
        shortened: described.length < active.length || actions.length > bound.actions,
      });
      if (bytes.length <= this.exchange.transport.maxPayload) break;
    }
    return bytes;
  }
}

/** The age of an agent's oldest call. It is 0 if the agent has only tasks or is starting, and -1 if it is idle. */
function urgencyOf({ state, tasks, calls, awaited = [] }: AgentActivity): number {
  const ages = [...calls.filter(({ phase }) => phase !== "loop" && phase !== "task"), ...awaited].map(({ age }) => age);
  return Math.max(tasks > 0 || state !== "running" ? 0 : -1, ...ages);
}
