// How a client replies to a durable task, or cancels it, while its agent is not running: it adds the update to the
// history itself. The agent's next run finds it there.
import type { RunState } from "../../exchange/registry/agent-record.js";
import type { Registry } from "../../exchange/registry/registry.js";
import type { DurableMarks, TaskPage } from "../../exchange/storage/task-log.js";
import { failed } from "../../wire/outcome.js";
import { canceled, isAsking, notAsking, pageAfter } from "../updates.js";

/** The page that answers the open question. `key` names the reply, so that a repeat of it is known. */
export function replyAfter(id: string, last: TaskPage, reply: unknown, key: string): TaskPage {
  if (!isAsking(last.state)) throw notAsking(id);
  const page = pageAfter(last, "working", { reply });
  return { ...page, durable: { ...(last.durable as DurableMarks), reply: { key, index: page.first } } };
}

export function cancelAfter(id: string, last: TaskPage): TaskPage {
  return pageAfter(last, "canceled", { error: failed(canceled(id)) });
}

/** A durable task outlives its run, so it counts as running for as long as its agent may be started again. */
export async function agentState(registry: Pick<Registry, "read" | "isOnline">, agent: string): Promise<RunState> {
  const record = await registry.read(agent);
  if (!record || record.status === "terminated") return "ended";
  return record.ephemeral && record.owner && !(await registry.isOnline(record)) ? "absent" : "running";
}
