// Asks one host for its report, and measures the way to it. It uses only subjects that presence already needs.
import { LATE, pause, within } from "../../../async/timers.js";
import { type HostReport, REPORT_REQUEST } from "../../../wire/health/host-report.js";
import type { HostState, LoopStall } from "../../../wire/health/snapshot.js";
import { MONITOR_TOKEN, type Stall } from "../../monitor/messages.js";
import type { Subjects } from "../../nats/subjects.js";
import type { Message, Transport } from "../../nats/transport.js";
import type { Presence } from "../presence.js";
import { readReport } from "./report-bytes.js";

const ANSWER_WAIT = 2000;
/** Nothing says that a host has no monitor, or none yet. So once the host has answered, that gets only this long. */
const MONITOR_WAIT = 400;
/**
 * A busy machine delays some round trips, and a slow link all. So one is enough if it is quick, a few are if they are
 * fair, and otherwise they go on for `ANSWER_WAIT`.
 */
const TRIPS = { quick: 10, fair: 35, few: 4 };
const BETWEEN_TRIPS = 25;

export interface HostQuestionServices {
  readonly transport: Transport;
  readonly subjects: Subjects;
  readonly presence: Pick<Presence, "of">;
}

/** How far another clock is ahead of ours, and how wrong that can be. */
export interface ClockReading {
  ahead: number;
  margin: number;
}

export interface HostAnswers {
  state: HostState;
  report?: HostReport | undefined;
  clock?: ClockReading | undefined;
  /** Undefined if no monitor answered. */
  stalls?: LoopStall[] | undefined;
  /** The shortest of several, in milliseconds. */
  roundTrip?: number | undefined;
}

/** Compares a time that was just answered with our own clock. `askedAt` is ours too. */
export function readClock(theirs: number, askedAt: number): ClockReading {
  const margin = (Date.now() - askedAt) / 2;
  return { ahead: theirs - (askedAt + margin), margin };
}

/** `serverTrip` is our own round trip to the server, which every other one includes. */
export async function questionHost(
  services: HostQuestionServices,
  peer: string,
  serverTrip: number,
): Promise<HostAnswers> {
  const { transport, subjects, presence } = services;
  const subject = subjects.peer(peer);
  const monitor = `${subject}.${MONITOR_TOKEN}`;
  const askingMonitor = transport.request(monitor, '{"ask":"stalls"}', ANSWER_WAIT).then(stallsIn, () => undefined);
  let answers = await askLoop(transport, subject);
  if (answers.state === "silent") {
    const stalls = await askingMonitor;
    if (stalls?.some(({ ongoing }) => ongoing)) return { state: "silent", stalls };
    const [again, liveness] = await Promise.all([askLoop(transport, subject), presence.of({ peer, run: "-" })]);
    if (again.state === "silent") return { state: stalls || liveness === "busy" ? "silent" : "gone", stalls };
    answers = again;
  }
  if (answers.state === "gone") return answers;

  const heard = answers.report ? await within(MONITOR_WAIT, askingMonitor) : undefined;
  const stalls = heard === LATE ? undefined : heard;
  const trip = () => transport.request(stalls ? monitor : subject, '{"ask":"alive"}', ANSWER_WAIT);
  return { ...answers, stalls, roundTrip: await steadyTrip(trip, transport, serverTrip) };
}

/**
 * The shortest round trip to a host, less the delay that the server and we ourselves have just now. That shows in trips
 * to the server alone, and counts twice, since a trip to a host passes the server twice.
 */
async function steadyTrip(trip: () => Promise<unknown>, { connection }: Transport, serverTrip: number) {
  const delays: number[] = [];
  const withServerTrip = async () => {
    const sentAt = performance.now();
    const flushed = connection.flush().then(() => delays.push(Math.max(0, performance.now() - sentAt - serverTrip)));
    return (await Promise.all([trip(), flushed.catch(() => {})]))[0];
  };
  const shortest = await shortestTrip(withServerTrip, serverTrip);
  const usualDelay = delays.sort((a, b) => a - b)[delays.length >> 1] ?? 0;
  return shortest === undefined ? undefined : Math.max(0, shortest - 2 * usualDelay);
}

/** The shortest of a few round trips. It is undefined if the first gets no answer. `beyond` is a part that each has. */
export async function shortestTrip(trip: () => Promise<unknown>, beyond = 0): Promise<number | undefined> {
  const began = performance.now();
  let shortest: number | undefined;
  for (let count = 0; count < TRIPS.few || performance.now() - began < ANSWER_WAIT; count++) {
    const sentAt = performance.now();
    if (typeof (await trip()) === "string") break;
    shortest = Math.min(shortest ?? Number.POSITIVE_INFINITY, performance.now() - sentAt);
    if (shortest - beyond <= (count + 1 < TRIPS.few ? TRIPS.quick : TRIPS.fair)) break;
    await pause(BETWEEN_TRIPS);
  }
  return shortest;
}

async function askLoop(transport: Transport, subject: string): Promise<HostAnswers> {
  const askedAt = Date.now();
  const answer = await transport.request(subject, REPORT_REQUEST, ANSWER_WAIT);
  if (typeof answer === "string") return { state: answer === "absent" ? "gone" : "silent" };
  const report = readReport(answer.data);
  return report ? { state: "reporting", report, clock: readClock(report.now, askedAt) } : { state: "partial" };
}

function stallsIn(answer: Message | string): LoopStall[] | undefined {
  if (typeof answer === "string") return undefined;
  try {
    const { stalls, blocked, now } = answer.json<{ stalls: Stall[]; blocked?: Stall; now: number }>();
    return stalls.map(({ at, ...stall }) => {
      const ongoing = at === blocked?.at;
      return { ...stall, ongoing, age: ongoing ? 0 : Math.max(0, now - at - stall.ms) };
    });
  } catch {
    return undefined;
  }
}
