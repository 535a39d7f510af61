import type { AgentClass } from "../../agent/agent.js";
import { AgentDefinition } from "../../agent/definition.js";
import { scopes } from "../../agent/scope.js";
import type { StopReason } from "../../exchange/registry/agent-record.js";
import { AgentRun, type RunEnvironment } from "../../runtime/agent-run.js";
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
  headers: Headers | undefined;
  waiter: Waiter | undefined;
  setup: PortableSetup | undefined;
}

/** What the launcher hears back: that the agent has started, or how it ended. */
export type LaunchEvent = { started: true } | { ending: SentEnding };

interface SentEnding {
  reason: StopReason;
  terminated: boolean;
  error: Outcome | undefined;
  faults: Outcome[];
}

/** Runs the agent that an order asks for, and yields the news of it. `begun` gets the runtime, so it can be stopped. */
export async function* carryOut(
  order: LaunchRequest,
  load: () => AgentClass | Promise<AgentClass>,
  setting: Omit<RunEnvironment, "waiter">,
  begun: (runtime: AgentRun) => void,
): AsyncGenerator<LaunchEvent> {
  let runtime: AgentRun | undefined;
  try {
    const Class = await load();
    const args = decodeValue(order.args, setting.caller.bind) as unknown[];
    const begin = () =>
      AgentRun.start(AgentDefinition.of(Class, args), order.plan, { ...setting, waiter: order.waiter });
    runtime = continuing(order.headers, () => scopes.run(undefined, begin));
    begun(runtime);
    await runtime.started;
  } catch (error) {
    const ending = (await runtime?.ended) ?? { reason: "error", terminated: false, faults: [] };
    return yield newsOf({ ...ending, error });
  }
  yield { started: true };
  yield newsOf(await runtime.ended);
}

/** An ending in the form that travels. */
export function newsOf({ reason, terminated, error, faults }: Omit<RunEnding, "id">): LaunchEvent {
  return {
    ending: { reason, terminated, error: error === undefined ? undefined : failed(error), faults: faults.map(failed) },
  };
}

/** An ending as it arrived. */
export function endingOf(id: string, { reason, terminated, error, faults }: SentEnding): RunEnding {
  const revive = (outcome: Outcome) => errorOf(outcome, (reference) => new Unbound(reference));
  return { id, reason, terminated, ...(error && { error: revive(error) }), faults: faults.map(revive) };
}
