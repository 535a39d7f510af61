import type { WaitOptions } from "../agent/manager.js";
import type { Ending } from "../agent/run-options.js";
import { Deferred } from "../async/deferred.js";
import { LATE, pause, within } from "../async/timers.js";
import type { Exchange } from "../exchange/exchange.js";
import { unknownAgent } from "../exchange/registry/agent-errors.js";
import { LyceumError, quote } from "../wire/errors.js";
import { checkKeys, checkNumber } from "../wire/option-checks.js";
import type { Supervisor } from "./supervisor.js";

/** An agent to wait for, with its supervisor if this connection launched it. */
export interface Awaited {
  id: string;
  supervisor: Supervisor | undefined;
}

const CHECK_EVERY = 200;

/** Waits for agents to stop, and gives the endings of those that have, in the order asked. */
export async function waitFor(exchange: Exchange, agents: Awaited[], options: WaitOptions): Promise<Ending[]> {
  checkKeys("wait()", options, ["until", "timeout"]);
  const { until = "all", timeout = Number.POSITIVE_INFINITY } = options;
  checkNumber("timeout", timeout, 0);
  if (!["all", "first", "error"].includes(until))
    throw new LyceumError("INVALID_ARGUMENT", 'until must be "all", "first" or "error".');
  if (agents.length === 0) return [];

  const over = new AbortController();
  const endings = new Map<Awaited, Ending>();
  const early = new Deferred();
  const watches = agents.map(async (agent) => {
    const ending = await (agent.supervisor?.ended ?? watch(exchange, agent.id, over.signal));
    if (!ending) return;
    endings.set(agent, ending);
    if (until === "first" || (until === "error" && hasFailed(ending))) early.resolve();
  });
  try {
    if ((await within(timeout, Promise.race([Promise.all(watches), early.promise]))) === LATE) {
      const running = agents.filter((agent) => !endings.has(agent)).map(({ id }) => quote(id));
      const message = `After ${timeout} ms these agents have not stopped: ${running.slice(0, 10).join(", ")}. Wait longer, or call $shutdown().`;
      throw new LyceumError("TIMEOUT", message);
    }
  } finally {
    over.abort();
  }
  return agents.flatMap((agent) => {
    const ending = endings.get(agent);
    if (!ending) return [];
    if (agent.supervisor) agent.supervisor.reported = true;
    const { id, reason, error } = ending;
    return [error === undefined ? { id, reason } : { id, reason, error }];
  });
}

function hasFailed({ reason, error }: Ending): boolean {
  return reason === "error" || error !== undefined;
}

/** Someone else's agent is known only by its record, which keeps an error's message. */
async function watch({ registry, transport }: Exchange, id: string, signal: AbortSignal): Promise<Ending | undefined> {
  for (let absences = 0; !signal.aborted; await pause(CHECK_EVERY, signal)) {
    const record = await registry.read(id);
    if (!record) throw unknownAgent(id);
    if (record.status === "online") {
      absences = (await registry.isOnline(record)) ? 0 : absences + 1;
      if (absences * CHECK_EVERY <= transport.limits.reconnectGrace) continue;
      return { id, reason: "lost", error: new LyceumError("AGENT_LOST", `The process of agent ${quote(id)} is gone.`) };
    }
    // A registered agent that has yet to run has not stopped.
    if (record.status === "offline" && !record.ending) continue;
    const { reason = "shutdown", error } = record.ending ?? {};
    return { id, reason, error: error === undefined ? undefined : new Error(error) };
  }
  return undefined;
}
