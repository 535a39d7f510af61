// How an agent is launched somewhere else. The launcher sends a LaunchRequest to a thread, a process or a pool host,
// and gets LaunchEvents back. Hosts may run another release, so the keys of both are part of the wire format.
import type { AgentClass } from "../../agent/agent.js";
import { AgentDefinition } from "../../agent/definition.js";
import { scopes } from "../../agent/scope.js";
import type { StopReason } from "../../exchange/registry/agent-record.js";
import { AgentRun, type RunEnvironment } from "../../runtime/agent-run.js";
import { ownedBy } from "../../runtime/lifecycle/stray-errors.js";
import type { RunEnding, RunPlan, Waiter } from "../../runtime/run.js";
import { continuing } from "../../telemetry/propagation.js";
import type { PortableSetup } from "../../telemetry/setup/setup.js";
import type { Headers } from "../../wire/envelope.js";
import { Unbound } from "../../wire/json.js";
import { errorOf, failed, type Outcome } from "../../wire/outcome.js";
import { decodeValue } from "../../wire/value-reader.js";

/** What a launcher tells another thread, process or host to run. It holds no code. */
export interface LaunchRequest {
  plan: RunPlan;
  type: string;
  /** The constructor's arguments, encoded. */
  args: Uint8Array;
  /** The launcher's trace context. */
  headers: Headers | undefined;
  waiter: Waiter | undefined;
  /** The launcher's telemetry settings, for the agent to use too. */
  setup: PortableSetup | undefined;
}

/** What the launcher hears back: that the agent has started, or how it ended. */
export type LaunchEvent = { started: true } | { ending: EncodedEnding };

interface EncodedEnding {
  reason: StopReason;
  terminated: boolean;
  error: Outcome | undefined;
  faults: Outcome[];
}

/**
 * Runs the agent that a request asks for, and yields the events for its launcher. `onRun` is given the run as soon as
 * that exists, so that it can be stopped while it is still starting.
 */
export async function* runLaunchRequest(
  request: LaunchRequest,
  load: () => AgentClass | Promise<AgentClass>,
  environment: Omit<RunEnvironment, "waiter">,
  onRun: (run: AgentRun) => void,
): AsyncGenerator<LaunchEvent> {
  let run: AgentRun | undefined;
  try {
    const Class = await load();
    const args = decodeValue(request.args, environment.caller.bind) as unknown[];
    const construct = () => ownedBy(request.plan.run, () => AgentDefinition.of(Class, args));
    const start = () => AgentRun.start(construct(), request.plan, { ...environment, waiter: request.waiter });
    run = continuing(request.headers, () => scopes.run(undefined, start));
    onRun(run);
    await run.started;
  } catch (error) {
    const ending = (await run?.ended) ?? { reason: "error", terminated: false, faults: [] };
    return yield endingEvent({ ...ending, error });
  }
  yield { started: true };
  yield endingEvent(await run.ended);
}

/** The event that tells a launcher of an ending. */
export function endingEvent({ reason, terminated, error, faults }: Omit<RunEnding, "id">): LaunchEvent {
  return {
    ending: { reason, terminated, error: error === undefined ? undefined : failed(error), faults: faults.map(failed) },
  };
}

/** Decodes the ending in an event. */
export function endingOf(id: string, { reason, terminated, error, faults }: EncodedEnding): RunEnding {
  const revive = (outcome: Outcome) => errorOf(outcome, (reference) => new Unbound(reference));
  return { id, reason, terminated, ...(error && { error: revive(error) }), faults: faults.map(revive) };
}
