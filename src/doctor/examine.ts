// The doctor as a whole: gathers a snapshot of a namespace, and judges it.
import type { Manager } from "../agent/manager.js";
import type { Caller } from "../handle/caller.js";
import { AgentManager } from "../manager/agent-manager.js";
import { LyceumError } from "../wire/errors.js";
import type { Diagnosis, Examination } from "../wire/health/diagnosis.js";
import { takeSnapshot } from "./gathering/take-snapshot.js";
import { summariseActions } from "./judging/action-summaries.js";
import { judge } from "./judging/judge.js";

/** Asks the hosts of a manager's namespace what is wrong. It gives what `lyceum doctor --json` prints. */
export async function diagnose(manager: Manager): Promise<Diagnosis> {
  if (!(manager instanceof AgentManager)) {
    throw new LyceumError("INVALID_ARGUMENT", "diagnose() takes a manager from connect(). Is an await missing?");
  }
  return judge(await takeSnapshot(AgentManager.membershipOf(manager).caller));
}

/** The diagnosis with the figures behind it, for the command and the viewer. */
export async function examine(caller: Caller): Promise<Examination> {
  const snapshot = await takeSnapshot(caller);
  return { diagnosis: judge(snapshot), actions: summariseActions(snapshot), snapshot };
}
