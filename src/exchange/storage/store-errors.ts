// The errors for a store that no longer has what it had acknowledged.
import { hasCode, LyceumError, messageOf, quote } from "../../wire/errors.js";

const WENT_BACK = "The NATS store has gone back in time";

/** The error of a process that only calls agents, and so makes no streams. */
export function streamMissing(stream: string): LyceumError {
  return new LyceumError(
    "UNAVAILABLE",
    `The stream ${stream} is gone: it was deleted, or the NATS server has lost its store. Restore it, or launch an agent, which makes a new one.`,
  );
}

/** `what` is the thing of this agent's that is missing, or older than it was. */
export function storeWentBack(id: string, what: "record" | "state"): LyceumError {
  return new LyceumError(
    "UNAVAILABLE",
    `${WENT_BACK}, as after a restore, a power cut or a lost volume: the ${what} of agent ${quote(id)} is missing or older than it was. A new run goes on from what is stored now; \`restart\` starts one by itself.`,
  );
}

/** Whether a run ended with `storeWentBack`. It goes by the text, since the error may come from another process. */
export function isStoreWentBack(error: unknown): boolean {
  if (error instanceof AggregateError) return error.errors.some(isStoreWentBack);
  return hasCode(error, "UNAVAILABLE") && messageOf(error).startsWith(WENT_BACK);
}
