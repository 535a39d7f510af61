// The figures of one action over the last few minutes. They are kept in periods of a second, and old periods are joined
// so that their number stays small.
import { classNameOf, hasCode, messageOf } from "../../wire/errors.js";
import { placeOf } from "../../wire/health/code-place.js";
import { bucketOf } from "../../wire/health/histogram.js";
import type { FailureKind, Period } from "../../wire/health/host-report.js";
import { addFigures, type Figures, noFigures } from "../../wire/health/periods.js";
import type { CallTimer } from "./call-timer.js";

const PERIOD = 1000;
const MAX_PERIODS = 20;
const KEPT_FOR = 300_000;
const MAX_MESSAGE = 500;

/** What the figures need to know of a call that has ended. */
export interface TimedCall {
  readonly agent: string;
  readonly action: string;
  readonly timer: CallTimer;
  /** The id of its trace, unless that is known not to be recorded. */
  readonly exampleTraceId: string | undefined;
  /** When it entered the mailbox, if it came from there. */
  readonly mailedAt: number | undefined;
  /** A stream lasts as long as its reader likes, so it is counted and not timed. */
  readonly isStream: boolean;
}

interface KeptPeriod {
  /** When its first call and its last call ended. */
  first: number;
  last: number;
  figures: Figures;
}

export class ActionSeries {
  /** Oldest first. */
  readonly #periods: KeptPeriod[] = [];
  #current: KeptPeriod | undefined;

  /** Counts a call that ended `at`, while `backlog` calls were queued at its agent. */
  add(call: TimedCall, at: number, backlog: number, failure: { error: unknown } | undefined): void {
    const period = this.#current && at - this.#current.first < PERIOD ? this.#current : this.#beginPeriod(at);
    const { figures } = period;
    period.last = at;
    figures.calls++;
    figures.backlog = backlog;
    if (failure) countFailure(figures, call, failure.error);
    const { timer, mailedAt } = call;
    const { arrivedAt, startedAt, returnedAt = at } = timer;
    if (startedAt === undefined || call.isStream) return;

    const mailbox = mailedAt === undefined ? 0 : Math.max(0, arrivedAt - mailedAt);
    const nested = timer.nestedUntil(returnedAt);
    const own = Math.max(0, returnedAt - startedAt - nested);
    const total = mailbox + at - arrivedAt;
    const { times } = figures;
    times.mailbox += mailbox;
    times.queue += startedAt - arrivedAt;
    times.own += own;
    times.nested += nested;
    times.commit += at - returnedAt;
    const ownBucket = bucketOf(own);
    const totalBucket = bucketOf(total);
    figures.own[ownBucket] = (figures.own[ownBucket] ?? 0) + 1;
    figures.total[totalBucket] = (figures.total[totalBucket] ?? 0) + 1;
    if (figures.slowest === undefined || own > figures.slowest.own) {
      figures.slowest = { agent: call.agent, traceId: call.exampleTraceId, own, total };
    }
  }

  /** Whether nothing in it is recent enough to keep. */
  isOver(at: number): boolean {
    return !this.#current || at - this.#current.last > KEPT_FOR;
  }

  periods(at: number): Period[] {
    return this.#periods
      .filter(({ last }) => at - last <= KEPT_FOR)
      .map(({ first, last, figures }) => ({
        ...figures,
        firstAge: Math.round(at - first),
        lastAge: Math.round(at - last),
      }));
  }

  #beginPeriod(at: number): KeptPeriod {
    const periods = this.#periods;
    while (periods[0] && at - periods[0].last > KEPT_FOR) periods.shift();
    if (periods.length >= MAX_PERIODS) this.#joinTwo(at);
    this.#current = { first: at, last: at, figures: noFigures() };
    periods.push(this.#current);
    return this.#current;
  }

  /** Joins the neighbours that together are shortest for their age. */
  #joinTwo(at: number): void {
    const periods = this.#periods;
    const lengths = periods.slice(1).map(({ last }, index) => {
      const { first } = periods[index] as KeptPeriod;
      return (last - first) / (at - last + PERIOD);
    });
    const index = lengths.indexOf(Math.min(...lengths));
    const earlier = periods[index] as KeptPeriod;
    const [later] = periods.splice(index + 1, 1) as [KeptPeriod];
    addFigures(earlier.figures, later.figures);
    earlier.last = later.last;
  }
}

/** Only the first failure of each kind in a period is described, since reading a stack is slow. */
function countFailure({ failures }: Figures, call: TimedCall, error: unknown): void {
  const via = call.timer.failedNested;
  const kind = failureKind(error, via !== undefined);
  if (kind === undefined) return;
  const { agent, action, exampleTraceId: traceId } = call;
  failures[kind] ??= { count: 0, agent, message: describe(error), place: placeOf(error, action), traceId, via };
  failures[kind].count++;
}

/** A call that its caller gave up, or that an orderly stop ended, has not failed. */
function failureKind(error: unknown, afterNestedFailure: boolean): FailureKind | undefined {
  if (hasCode(error, "CANCELLED")) return undefined;
  if (afterNestedFailure) return "passed-on";
  if (hasCode(error, "AGENT_TERMINATED")) return undefined;
  if (hasCode(error, "TIMEOUT")) return "timeout";
  if (hasCode(error, "OVERLOADED")) return "overloaded";
  return hasCode(error, "CALL_CYCLE") ? "deadlock" : "thrown";
}

function describe(error: unknown): string {
  const message = messageOf(error).slice(0, MAX_MESSAGE);
  try {
    const name = error instanceof Error ? classNameOf(error) : "Error";
    return name === "Error" || name === "LyceumError" ? message : `${name.slice(0, 100)}: ${message}`;
  } catch {
    return message;
  }
}
