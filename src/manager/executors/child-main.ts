// The program of a worker thread or a child process that runs one agent. It waits for a launch message from its parent
// (child-run.ts), joins the namespace, runs the agent and exits.
import { parentPort, Worker } from "node:worker_threads";
import { Deferred } from "../../async/deferred.js";
import { within } from "../../async/timers.js";
import { adoptMonitor, reportStacks } from "../../exchange/monitor/monitor-client.js";
import { locateProgram } from "../../packaging/programs.js";
import type { AgentRun } from "../../runtime/agent-run.js";
import type { StopRequest } from "../../runtime/run.js";
import { setupOfChild } from "../../telemetry/live-agents.js";
import { adoptSetup } from "../../telemetry/setup/setup.js";
import { AgentManager } from "../agent-manager.js";
import { joinNamespace, type Membership } from "../membership.js";
import type { ChildLaunch, FromChild, ToChild } from "./child-run.js";
import { loadClass } from "./class-loading.js";
import { endingEvent, runLaunchRequest } from "./launch-request.js";
import { reserveStdout } from "./reserved-stdout.js";

const launchMessage = new Deferred<ChildLaunch>();
const agentRun = new Deferred<AgentRun>();
let closeTelemetry: (() => Promise<void>) | undefined;
let membership: Membership | undefined;
/** Set once an uncaught error has been sent as the ending. No later ending may replace that one. */
let crashing = false;
let heartbeat: NodeJS.Timeout | undefined;

function sendToParent(message: FromChild): Promise<unknown> {
  if (crashing && "ending" in message) return new Promise(() => {});
  if (parentPort) return Promise.resolve(parentPort.postMessage(message));
  return new Promise((resolve) => (process.connected ? process.send?.(message, resolve) : resolve(undefined)));
}

function stop(request: StopRequest): void {
  void agentRun.promise.then((run) => run.stop(request));
}

/** The heartbeat runs only while the agent stops. A child whose module never finishes loading must not look alive. */
function startHeartbeat(): void {
  clearInterval(heartbeat);
  heartbeat = setInterval(() => void sendToParent({ alive: true }), 500);
}

async function exit(code: number): Promise<never> {
  startHeartbeat();
  await closeTelemetry?.();
  // A pipe takes its data later, and exiting would drop it.
  const drained = [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write("", resolve)));
  await within(1000, Promise.all(drained));
  process.exit(code);
}

/** Loading a module may block for long, so `restart.blockedFor` counts only from its end. */
async function loadAndWatch({ origin, blockedFor, stacks }: ChildLaunch) {
  const Class = await loadClass(origin);
  if (blockedFor === undefined) return Class;
  if (stacks !== undefined) reportStacks(stacks, blockedFor / 2);
  await sendToParent({ loaded: true });
  return Class;
}

/** An error that nothing caught ends the run as a crash would, but with its cause and its telemetry. */
async function crashed(error: unknown): Promise<void> {
  if (crashing) return;
  const sent = sendToParent(endingEvent({ reason: "lost", error, terminated: false, faults: [] }));
  crashing = true;
  // Its memory may be in any state, so it must answer and store nothing more.
  void membership?.caller.exchange.transport.connection.close();
  // Without this the run would give the closed connection as the cause of its end.
  stop({ reason: "lost", error });
  await sent;
  await exit(1);
}

(parentPort ?? process).on("message", (message: ToChild) => {
  if ("probe" in message) void sendToParent({ alive: true });
  else if ("stop" in message) stop(message.stop);
  else if ("reserveStdout" in message) reserveStdout();
  else launchMessage.resolve(message);
});
process.on("uncaughtException", crashed);
if (!parentPort) {
  process.on("disconnect", () => stop({ reason: "closed" }));
  process.on("SIGTERM", () => stop({ reason: "shutdown" }));
  // A terminal sends this to the parent too, which decides in what order its agents stop.
  process.on("SIGINT", () => {});
  const { file, argv, nodeOptions } = locateProgram("parent-watch");
  new Worker(file, { argv, execArgv: [], env: { NODE_OPTIONS: nodeOptions }, workerData: process.ppid }).unref();
  if (!process.connected) process.exit(1);
}

async function runAgent(launch: ChildLaunch): Promise<void> {
  const { request, settings } = launch;
  try {
    if (launch.monitor) adoptMonitor(launch.monitor);
    closeTelemetry = await adoptSetup(setupOfChild(request.setup, request.type, request.plan.serviceName));
    const joined = await joinNamespace(settings);
    membership = joined;
    void agentRun.promise.then(({ signal }) =>
      signal.aborted ? startHeartbeat() : signal.addEventListener("abort", startHeartbeat),
    );
    const environment = { caller: membership.caller, childManager: (id: string) => new AgentManager(joined, id) };
    for await (const event of runLaunchRequest(request, () => loadAndWatch(launch), environment, agentRun.resolve))
      await sendToParent(event);
    await membership.close();
  } catch (error) {
    await sendToParent(endingEvent({ reason: "error", error, terminated: false, faults: [] }));
  }
  await exit(0);
}

void launchMessage.promise.then(runAgent);
