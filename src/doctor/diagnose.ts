// The doctor for programs. Its types name nothing internal, so that a user's compiler never reads those of NATS.
import type { Manager } from "../agent/manager.js";
import { AgentManager } from "../manager/agent-manager.js";
import { LyceumError } from "../wire/errors.js";
import type { Diagnosis } from "../wire/health/diagnosis.js";
import { takeSnapshot } from "./gathering/take-snapshot.js";
import { judge } from "./judging/judge.js";

/** Asks the hosts of a manager's namespace what is wrong. It gives what `lyceum doctor --json` prints. */
export async function diagnose(manager: Manager): Promise<Diagnosis> {
  if (!(manager instanceof AgentManager)) {
    throw new LyceumError("INVALID_ARGUMENT", "diagnose() takes a manager from connect(). Is an await missing?");
  }
  return judge(await takeSnapshot(AgentManager.membershipOf(manager).caller));
}
