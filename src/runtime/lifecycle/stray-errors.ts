// Under `lyceum serve`, an error that nothing caught stops the agent whose code caused it, and not the whole process.
// Inside someone's own service this stays off: there the process's handlers are theirs.
import { AsyncLocalStorage } from "node:async_hooks";
import v8 from "node:v8";
import { report } from "../../telemetry/reports.js";
import type { Run } from "../run.js";

/** The name of the run whose code is running. Nothing enters it until `containStrayErrors`. */
const owners = new AsyncLocalStorage<string>();
/** The runs that have not ended, by name. It exists from `containStrayErrors` on. */
let liveRuns: Map<string, { id: string; run: Run }> | undefined;

const OWNER = Symbol("lyceum.owner");
type OwnedPromise = Promise<unknown> & { [OWNER]?: string };

/** Runs an agent's code so that its stray errors can be traced to this run. */
export function ownedBy<T>(name: string, work: () => T): T {
  return liveRuns ? owners.run(name, work) : work();
}

/** Lets a stray error stop this run. */
export function watchForStrayErrors(name: string, id: string, run: Run): void {
  if (!liveRuns) return;
  liveRuns.set(name, { id, run });
  void run.ended.then(() => liveRuns?.delete(name));
}

/**
 * Installs the process's handlers. They stay out of the way of any that the served module has installed itself.
 * `crashed` gets an exception that no agent can be blamed for, after which the process should end.
 */
export function containStrayErrors(crashed: (error: unknown) => void): void {
  liveRuns = new Map();
  // From Node 24 on, a handler runs in the context of whoever rejected the promise, which is often a shared socket.
  // The agent to blame is the one that made it.
  try {
    v8.promiseHooks.onInit((promise: OwnedPromise) => {
      const owner = owners.getStore();
      if (owner !== undefined) promise[OWNER] = owner;
    });
  } catch {
    // A runtime without these hooks has only the handler's context to go by.
  }
  const hasOtherHandler = (event: string) => process.listenerCount(event) > 1;
  process.on("unhandledRejection", (error, promise: OwnedPromise) => {
    if (hasOtherHandler("unhandledRejection")) return;
    if (hasOtherHandler("uncaughtException")) return void process.emit("uncaughtException", error as Error);
    blame(promise[OWNER] ?? owners.getStore(), error);
  });
  process.on("uncaughtException", (error) => {
    if (hasOtherHandler("uncaughtException")) return;
    const owner = owners.getStore();
    if (owner === undefined) crashed(error);
    else blame(owner, error);
  });
}

/** What an ended run left behind is only logged. It must not stop a later run of the same id. */
function blame(owner: string | undefined, error: unknown): void {
  const live = owner === undefined ? undefined : liveRuns?.get(owner);
  report.strayError(live?.id, error);
  void live?.run.stop({ reason: "error", error: error ?? new Error("A promise was rejected with no reason.") });
}
