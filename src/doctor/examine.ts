// The doctor as a whole: gathers a snapshot of a namespace, and judges it.
import type { Caller } from "../handle/caller.js";
import type { Examination } from "../wire/health/diagnosis.js";
import { takeSnapshot } from "./gathering/take-snapshot.js";
import { summariseActions } from "./judging/action-summaries.js";
import { judge } from "./judging/judge.js";

/** The diagnosis with the figures behind it, for the command and the viewer. */
export async function examine(caller: Caller): Promise<Examination> {
  const snapshot = await takeSnapshot(caller);
  return { diagnosis: judge(snapshot), actions: summariseActions(snapshot), snapshot };
}
