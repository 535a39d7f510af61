// The wording and the level of what the library logs about connections, mailboxes and the lives of agents. Other code
// reports each event here in one line.
import { type Context, ROOT_CONTEXT } from "@opentelemetry/api";
import { LyceumError, messageOf } from "../wire/errors.js";
import { emitLog, hasLogProvider, type LogFields, type LogLevel } from "./logs/log.js";

const AGENT = "lyceum.agent.id";
const CALL = "lyceum.call.id";
const TASK = "lyceum.task.id";

/** For records from a timer or a socket, whose active context belongs to whoever happened to create it. */
export function logUntraced(level: LogLevel, message: string, fields: LogFields, agent?: string): void {
  logAbout(level, message, fields, agent, ROOT_CONTEXT);
}

/** Writes a record. If it is about an agent, it names the agent and goes to that agent's log. */
function logAbout(level: LogLevel, message: string, fields: LogFields, agent?: string, context?: Context): void {
  emitLog(level, message, agent === undefined ? fields : { [AGENT]: agent, ...fields }, agent, context);
}

/** When each kind of fault was last a warning. The kinds are a few fixed words. */
const reportedAt = new Map<string, number>();

/** A fault that can recur with every message is a warning once a second, and a debug record in between. */
export function throttled(kind: string): LogLevel {
  const now = performance.now();
  if (now - (reportedAt.get(kind) ?? Number.NEGATIVE_INFINITY) < 1000) return "debug";
  reportedAt.set(kind, now);
  return "warn";
}

/** The library's own log records, other than the steps of a call. */
export const report = {
  disconnected: () => logUntraced("warn", "The connection to NATS dropped; calls wait while it reconnects", {}),
  reconnected: () => logUntraced("info", "Reconnected to NATS", {}),
  refused: (reason: string) => logUntraced(throttled("refused"), "The NATS server reported an error", { reason }),
  /** `context` is that of the code that blocked. */
  blocked: (
    { ms, stack, agent, method }: { ms: number; stack: string; agent?: string; method?: string },
    context: Context,
  ) =>
    logAbout(
      "warn",
      "The event loop was blocked; move such work to offload(), a thread or a process",
      {
        blocked_ms: ms,
        ...(method && { "code.function.name": method }),
        ...(stack && { "code.stacktrace": stack }),
      },
      agent,
      context,
    ),
  leaseLapsed: () => logUntraced("warn", "This host's lease ran out; no work starts until it has checked its ids", {}),
  unmonitored: (reason: string, level: LogLevel) =>
    logUntraced(level, "This host has no lease, and counts as alive for as long as it is connected", { reason }),
  unsent: (error: unknown) =>
    logUntraced(throttled("unsent"), "A message could not be sent", { reason: messageOf(error) }),
  malformed: (error: unknown, agent?: string) =>
    logUntraced(throttled("malformed"), "A message was refused", { reason: messageOf(error) }, agent),
  sweepFailed: (error: unknown) => logUntraced("warn", "Old records could not be swept", { reason: messageOf(error) }),
  longWait: (target: string, ms: number, online: boolean) =>
    logUntraced(
      "warn",
      online ? "Calls are waiting in the mailbox of a busy agent" : "Calls are waiting for an agent that is offline",
      { [AGENT]: target, "lyceum.call.target": target, "lyceum.call.mailbox_ms": Math.round(ms) },
    ),
  notWithdrawn: (target: string, error: unknown) =>
    logUntraced(throttled("withdraw"), "A cancelled call could not be taken out of the mailbox, and may still run", {
      [AGENT]: target,
      "lyceum.call.target": target,
      reason: messageOf(error),
    }),
  messageDropped: (agent: string, call: string, reason: string) =>
    logUntraced("warn", "A one-way message was dropped", { [CALL]: call, reason }, agent),
  parked: (agent: string, call: string, reason: string) =>
    logUntraced("error", 'A call was set aside; "lyceum parked" lists and retries it', { [CALL]: call, reason }, agent),
  mailboxTrouble: (agent: string, error: unknown) =>
    logUntraced(throttled("mailbox"), "The mailbox can't be read; trying again", { reason: messageOf(error) }, agent),
  stateNotStored: (agent: string, error: unknown) => logAbout("error", "State could not be stored", { error }, agent),
  looseState: (agent: string) =>
    logAbout("warn", "A state() that is not a public field of the agent is never stored", {}, agent),
  instanceInState: (agent: string, path: string, name: string, fix: string) =>
    logAbout("warn", `${path} is a ${name}, and will come back from storage without its methods. ${fix}`, {}, agent),
  stateOfOtherType: (agent: string, type: string, storedBy: string) =>
    logAbout(
      "warn",
      `This ${type} takes over the state that a ${storedBy} stored under the same id. Unless the class was renamed, give the two different ids.`,
      {},
      agent,
    ),
  taskResumed: (agent: string, task: string) => logAbout("debug", "A durable task goes on", { [TASK]: task }, agent),
  taskNotStored: (agent: string, task: string, error: unknown) =>
    logUntraced(
      throttled("task"),
      "A durable task can't be stored; it goes on from its record once it can",
      { [TASK]: task, reason: messageOf(error) },
      agent,
    ),
  effectOutsideStep: ({ id: agent, type }: { id: string; type: string }, task: string, effect: string) =>
    logAbout(
      throttled(`outside a step of ${type}`),
      "A durable task has an effect outside its steps, which a replay repeats; move it into job.step()",
      { [TASK]: task, effect },
      agent,
    ),
  stepRetrying: (agent: string, task: string, step: string, delay: number, error: unknown) =>
    logAbout(
      "warn",
      "A step failed; trying again",
      { [TASK]: task, step, delay_ms: delay, reason: messageOf(error) },
      agent,
    ),
  started: (agent: string) => logAbout("debug", "Agent started", {}, agent),
  stopped: (agent: string, reason: string, terminated: boolean) =>
    logAbout("debug", "Agent stopped", { "lyceum.agent.stop_reason": reason, terminated }, agent),
  evicted: (agent: string, error: unknown) =>
    logUntraced("error", "Agent must stop", { reason: messageOf(error) }, agent),
  loopFailed: (agent: string, member: string, error: unknown) =>
    logAbout("error", `${member} failed`, { "lyceum.agent.member": member, error }, agent),
  overstayed: (agent: string, what: string, grace: number) =>
    logAbout("warn", `Stopping without ${what}, still running after the grace`, { grace_ms: grace }, agent),
  notReleased: (agent: string, error: unknown) =>
    logAbout("warn", "The stop could not be recorded in the registry", { reason: messageOf(error) }, agent),
  lost: (agent: string, error: unknown) =>
    logUntraced("error", "Agent died", {
      [AGENT]: agent,
      ...(error instanceof LyceumError ? { reason: error.message } : { error }),
    }),
  restarting: (agent: string, restart: number, delay: number, error: unknown) =>
    logUntraced("warn", "Restarting agent", { [AGENT]: agent, restart, delay_ms: delay, reason: messageOf(error) }),
  gaveUp: (agent: string, error: unknown) =>
    logUntraced("error", "Agent has used up its restarts", { [AGENT]: agent, reason: messageOf(error) }),
  /** A queue is no fault, so this is only for a log that someone has set up, and never falls back to stderr. */
  offloadQueued: (size: number, waiting: number, agent?: string) =>
    hasLogProvider() &&
    logAbout(throttled("offload"), "Offloaded work waits for a free thread", { size, waiting }, agent),
  offloadThrewLate: (name: string | undefined, error: unknown) =>
    logUntraced("error", "Offloaded work threw after it had ended; its thread is replaced", { function: name, error }),
  strayError: (agent: string | undefined, error: unknown) =>
    logAbout(
      "error",
      `An error was not caught; ${agent === undefined ? "no running agent caused it" : "the agent stops"}`,
      { error },
      agent,
    ),
  awaitingOwner: (agent: string) => logAbout("info", "The launch waits for the id's last owner to stop", {}, agent),
  sharedType: (type: string) =>
    logAbout(
      "warn",
      'Two different classes have the same type, as after minifying. Give each its own: static type = "Name"',
      { type },
    ),
  instanceCapabilities: (type: string) =>
    logAbout(
      "warn",
      'Discovery does not see capabilities that are not static. Write "static capabilities", or pass them to launch()',
      { type },
    ),
  missingArguments: (message: string, field: string) =>
    logAbout("warn", `${message} If they are optional, give them default values`, { undefined_field: field }),
};
