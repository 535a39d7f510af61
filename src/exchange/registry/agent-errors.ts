// The errors that tell a caller why an agent could not take or finish its call.
import { LyceumError, quote } from "../../wire/errors.js";
import type { AgentRecord } from "./agent-record.js";

/** The error for an id that the registry does not have. */
export function unknownAgent(id: string): LyceumError {
  return new LyceumError(
    "UNKNOWN_AGENT",
    `There is no agent ${quote(id)}. Check the id and the namespace, or launch or register it first.`,
  );
}

/** Gives the record back if the agent has a mailbox, and throws if it is unknown or terminated. */
export function requireMailbox(id: string, record: AgentRecord | undefined): AgentRecord {
  if (!record) throw unknownAgent(id);
  if (record.status === "terminated") throw terminated(id, record);
  return record;
}

const because = (record?: Pick<AgentRecord, "ending">) =>
  record?.ending?.error ? ` It ended with: ${record.ending.error}` : "";

/** The error for a call to a mailbox that is closed. */
export function terminated(id: string, record?: Pick<AgentRecord, "ending">): LyceumError {
  const message = `Agent ${quote(id)} is terminated, and its mailbox is closed. Launch or register the id to open a new one.`;
  return new LyceumError("AGENT_TERMINATED", message + because(record));
}

/** The error for a call that may not wait for an agent. */
export function notOnline(id: string, record?: AgentRecord): LyceumError {
  const { gaveUp, retryAt, error } = record?.ending ?? {};
  if (gaveUp && retryAt !== undefined) {
    const when = `A call after ${Math.max(0, retryAt - Date.now())} ms tries again.`;
    return new LyceumError("AGENT_OFFLINE", `Agent ${quote(id)} could not start (${error}). ${when}`);
  }
  const message = gaveUp
    ? `Agent ${quote(id)} has used up its restarts. Mend the cause and launch it again.`
    : `Agent ${quote(id)} is offline, and the call did not run. Launch the agent, or let the call wait with ifOffline: "queue".`;
  return new LyceumError("AGENT_OFFLINE", message + because(record));
}

/** The error for a call that was with a run that is gone. */
export function lost(id: string, action: string, cause?: string): LyceumError {
  const ended = cause === undefined ? "" : ` It ended with: ${cause}`;
  return new LyceumError(
    "AGENT_LOST",
    `Agent ${quote(id)} was lost during the call to ${quote(action)}, so the action may have run. Repeat the call if that is safe, or use $with({ durable: true }).${ended}`,
  );
}

/** The error for a mailbox at its bound. */
export function mailboxFull(id: string): LyceumError {
  return new LyceumError(
    "OVERLOADED",
    `The mailbox of agent ${quote(id)} is full. Run the agent so that it empties, or raise limits.maxMailbox.`,
  );
}
