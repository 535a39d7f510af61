// The program of a thread or a process that runs one agent.
import { parentPort, Worker } from "node:worker_threads";
import { Deferred } from "../../async/deferred.js";
import { within } from "../../async/timers.js";
import type { AgentRun } from "../../runtime/agent-run.js";
import type { StopRequest } from "../../runtime/run.js";
import { adoptSetup } from "../../telemetry/setup/setup.js";
import { AgentManager } from "../agent-manager.js";
import { joinNamespace, type Membership } from "../membership.js";
import type { Assignment, FromChild, ToChild } from "./child-run.js";
import { loadClass } from "./class-loading.js";
import { carryOut, newsOf } from "./launch-request.js";

const assigned = new Deferred<Assignment>();
const begun = new Deferred<AgentRun>();
let closeTelemetry: (() => Promise<void>) | undefined;
let membership: Membership | undefined;
let crashing = false;
let pulse: NodeJS.Timeout | undefined;

function tell(message: FromChild): Promise<unknown> {
  if (crashing && "ending" in message) return new Promise(() => {});
  if (parentPort) return Promise.resolve(parentPort.postMessage(message));
  return new Promise((resolve) => (process.connected ? process.send?.(message, resolve) : resolve(undefined)));
}

function stop(request: StopRequest): void {
  void begun.promise.then((runtime) => runtime.stop(request));
}

/** Only while the agent stops: a module that never finishes loading must not look alive. */
function keepPulse(): void {
  clearInterval(pulse);
  pulse = setInterval(() => void tell({ alive: true }), 500);
}

async function exit(code: number): Promise<never> {
  keepPulse();
  await closeTelemetry?.();
  // A pipe takes its data later, and exiting would drop it.
  const drained = [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write("", resolve)));
  await within(1000, Promise.all(drained));
  process.exit(code);
}

/** An error that nothing caught ends the run as a crash would, but with its cause and its telemetry. */
async function crashed(error: unknown): Promise<void> {
  if (crashing) return;
  const told = tell(newsOf({ reason: "lost", error, terminated: false, faults: [] }));
  crashing = true;
  // Its memory may be in any state, so it must answer and store nothing more.
  void membership?.caller.exchange.transport.connection.close();
  // Or the run would report that connection as its cause.
  stop({ reason: "lost", error });
  await told;
  await exit(1);
}

(parentPort ?? process).on("message", (message: ToChild) =>
  "stop" in message ? stop(message.stop) : assigned.resolve(message),
);
process.on("uncaughtException", crashed);
if (!parentPort) {
  process.on("disconnect", () => stop({ reason: "closed" }));
  process.on("SIGTERM", () => stop({ reason: "shutdown" }));
  // A terminal sends this to the parent too, which decides in what order its agents stop.
  process.on("SIGINT", () => {});
  new Worker(new URL("./parent-watch.js", import.meta.url), {
    execArgv: [],
    env: {},
    workerData: process.ppid,
  }).unref();
  if (!process.connected) process.exit(1);
}

const { order, origin, access } = await assigned.promise;
try {
  closeTelemetry = await adoptSetup(order.setup);
  const joined = await joinNamespace(access);
  membership = joined;
  void begun.promise.then(({ signal }) => (signal.aborted ? keepPulse() : signal.addEventListener("abort", keepPulse)));
  const setting = { caller: membership.caller, childManager: (id: string) => new AgentManager(joined, id) };
  for await (const news of carryOut(order, () => loadClass(origin), setting, begun.resolve)) await tell(news);
  await membership.close();
} catch (error) {
  await tell(newsOf({ reason: "error", error, terminated: false, faults: [] }));
}
await exit(0);
