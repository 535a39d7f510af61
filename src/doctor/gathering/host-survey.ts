// The hosts of a namespace and their answers, as one examination finds them.
import { mapBounded } from "../../async/concurrency.js";
import type { Exchange } from "../../exchange/exchange.js";
import type { AgentRecord, Owner } from "../../exchange/registry/agent-record.js";
import { type ClockReading, type HostAnswers, questionHost } from "../../exchange/registry/survey/host-questions.js";
import type { HostReport } from "../../wire/health/host-report.js";
import type { HostSnapshot, HostState } from "../../wire/health/snapshot.js";

const AT_ONCE = 64;
const IDS_NAMED = 5;

interface SurveyedHost {
  answers: HostAnswers;
  /** What the records say of it, for a host that does not report. */
  owner?: Owner;
  ids: string[];
}

export class HostSurvey {
  readonly #hosts = new Map<string, SurveyedHost>();

  /** `serverTrip` is the doctor's own round trip to the server. */
  constructor(
    private readonly exchange: Exchange,
    private readonly serverTrip: number,
  ) {}

  /** Asks those of these hosts that have not been asked. */
  async ask(peers: Iterable<string>): Promise<void> {
    const unasked = [...new Set(peers)].filter((peer) => !this.#hosts.has(peer));
    await mapBounded(unasked, AT_ONCE, async (peer) => {
      this.#hosts.set(peer, { answers: await questionHost(this.exchange, peer, this.serverTrip), ids: [] });
    });
  }

  /** Notes an agent's record, whose host has been asked. */
  addRecord({ id, owner }: AgentRecord): void {
    const host = owner && this.#hosts.get(owner.peer);
    if (!host) return;
    host.owner = owner;
    host.ids.push(id);
  }

  stateOf(owner: Owner | undefined): HostState | undefined {
    return owner && this.#hosts.get(owner.peer)?.answers.state;
  }

  reports(): [peer: string, report: HostReport][] {
    return [...this.#hosts].flatMap(([peer, { answers }]) => (answers.report ? [[peer, answers.report]] : []));
  }

  /** A host that has no agents and does not report is of no interest, and is left out. */
  snapshots(serverClock: ClockReading | undefined): HostSnapshot[] {
    return [...this.#hosts].flatMap(([peer, { answers, owner, ids }]) => {
      const { state, report, clock, stalls, roundTrip } = answers;
      if (!report && ids.length === 0 && !stalls?.length) return [];
      return {
        peer,
        state,
        machine: report?.machine ?? owner?.host,
        pid: report?.pid ?? owner?.pid,
        agentCount: report?.agentCount ?? ids.length,
        agents: (report?.agents ?? ids).slice(0, IDS_NAMED),
        transit: roundTrip === undefined ? undefined : Math.max(0, roundTrip - this.serverTrip),
        monitored: stalls !== undefined,
        clock: clock &&
          serverClock && { ahead: clock.ahead - serverClock.ahead, margin: clock.margin + serverClock.margin },
        actions: report?.actions ?? [],
        stalls: stalls ?? [],
        losses: report?.losses ?? [],
      };
    });
  }
}
