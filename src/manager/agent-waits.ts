// `manager.wait()`: waits for agents to stop. One that this connection launched is followed through its supervisor, and
// any other through its record in the registry.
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
export interface AwaitedAgent {
  id: string;
  supervisor: Pick<Supervisor, "ended" | "markReported"> | undefined;
}

const POLL_INTERVAL = 200;

/** Waits for agents to stop, and gives the endings of those that have, in the order asked. */
export async function waitFor(exchange: Exchange, agents: AwaitedAgent[], options: WaitOptions): Promise<Ending[]> {
  checkKeys("wait()", options, ["until", "timeout"]);
  const { until = "all", timeout = Number.POSITIVE_INFINITY } = options;
  checkNumber("timeout", timeout, 0);
  if (!["all", "first", "error"].includes(until))
    throw new LyceumError("INVALID_ARGUMENT", 'until must be "all", "first" or "error".');
  if (agents.length === 0) return [];

  const finished = new AbortController();
  const endings = new Map<AwaitedAgent, Ending>();
  const early = new Deferred();
  const watches = agents.map(async (agent) => {
    const ending = await (agent.supervisor?.ended ?? pollRecord(exchange, agent.id, finished.signal));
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
    finished.abort();
  }
  return agents.flatMap((agent) => {
    const ending = endings.get(agent);
    if (!ending) return [];
    agent.supervisor?.markReported();
    const { id, reason, error } = ending;
    return [error === undefined ? { id, reason } : { id, reason, error }];
  });
}

function hasFailed({ reason, error }: Ending): boolean {
  return reason === "error" || error !== undefined;
}

/** Reads an agent's record until it shows an ending. Of an error, the record keeps only the message. */
async function pollRecord(
  { registry, transport }: Exchange,
  id: string,
  signal: AbortSignal,
): Promise<Ending | undefined> {
  for (let absences = 0; !signal.aborted; await pause(POLL_INTERVAL, signal)) {
    const record = await registry.read(id);
    if (!record) throw unknownAgent(id);
    if (record.status === "online") {
      absences = (await registry.isOnline(record)) ? 0 : absences + 1;
      if (absences * POLL_INTERVAL <= transport.limits.reconnectGrace) continue;
      return { id, reason: "lost", error: new LyceumError("AGENT_LOST", `The process of agent ${quote(id)} is gone.`) };
    }
    // A registered agent that has yet to run has not stopped.
    if (record.status === "offline" && !record.ending) continue;
    const { reason = "shutdown", error } = record.ending ?? {};
    return { id, reason, error: error === undefined ? undefined : new Error(error) };
  }
  return undefined;
}
