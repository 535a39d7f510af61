// Claims a run's id. In a deploy or under a file watcher, the run before it may still be stopping, and is waited for.
import { type Backoff, backoffDelay } from "../../async/backoff.js";
import { pause } from "../../async/timers.js";
import type { Exchange } from "../../exchange/exchange.js";
import { isStopping } from "../../exchange/inbound/stop-inspection.js";
import type { AgentRecord } from "../../exchange/registry/agent-record.js";
import { report } from "../../telemetry/reports.js";
import { hasCode } from "../../wire/errors.js";

const POLLING: Backoff = { first: 10, max: 250 };
/** How long to wait for an owner that is too blocked to say whether it is stopping. */
const SILENCE_LIMIT = 30_000;

/** Repeats `claim` for as long as it fails only because the owner is stopping. The signal ends the wait. */
export async function claimOnceFree(
  exchange: Exchange,
  id: string,
  signal: AbortSignal,
  claim: () => Promise<AgentRecord>,
): Promise<AgentRecord> {
  let lastHeard = performance.now();
  for (let waits = 0; ; waits++) {
    try {
      return await claim();
    } catch (error) {
      if (!hasCode(error, "ID_TAKEN")) throw error;
      const owner = await ownerState(exchange, id);
      if (owner === "staying" || (owner === "silent" && performance.now() - lastHeard > SILENCE_LIMIT)) throw error;
      if (owner !== "silent") lastHeard = performance.now();
    }
    if (waits === 0) report.awaitingOwner(id);
    await pause(backoffDelay(POLLING, waits), signal);
    signal.throwIfAborted();
  }
}

async function ownerState(exchange: Exchange, id: string): Promise<"leaving" | "staying" | "silent"> {
  const { registry, presence } = exchange;
  const owner = (await registry.read(id))?.owner;
  if (!owner) return "leaving";
  const answer = await isStopping(exchange, id, owner.run);
  if (answer === true) return "leaving";
  // Silence can also come from someone who subscribes to every subject.
  if (answer === "silent" && (await presence.of(owner)) === "busy") return "silent";
  // It may have been blocked until now, or have ended since its record was read.
  if (answer === "silent" && (await isStopping(exchange, id, owner.run)) === true) return "leaving";
  return (await registry.runState(id, owner.run)) === "running" ? "staying" : "leaving";
}
