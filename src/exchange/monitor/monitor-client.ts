// An event loop's end of its port to the monitor thread (monitor-main.ts). It starts that thread when first needed.
//
// This end has no timers. The monitor sends probes and this answers them, so fake timers can't make a loop look blocked.

import { MessageChannel, type MessagePort, threadId, Worker } from "node:worker_threads";
import { inCleanContext } from "../../async/clean-context.js";
import { locateProgram } from "../../packaging/programs.js";
import { takeBlockerContext } from "../../telemetry/figures/blocker.js";
import { report } from "../../telemetry/reports.js";
import { messageOf } from "../../wire/errors.js";
import type { FromMonitor, MonitoredHost, StackOutlet, ToMonitor } from "./messages.js";
import { deservesWarning, ownWaitCounter } from "./stall-blame.js";

/** What a host hears from the monitor. */
export interface MonitorListener {
  /** Called about ten times a second, while the event loop runs. */
  probed(): void;
  /** The monitor renews the lease, or with a `problem` it does not. */
  renewing(problem: string | undefined): void;
}

/** A host's place at the monitor. */
export interface MonitorRegistration {
  addSubject(subject: string): void;
  removeSubject(subject: string): void;
  close(): void;
}

/** This thread's port to the monitor, while there is one. */
let monitorPort: MessagePort | undefined;
const listeners = new Map<number, MonitorListener>();
let lastHost = 0;
/** Set in a worker thread whose parent has a monitor. Such a thread keeps its port for life. */
let sharesMonitor = false;

/** Has the monitor renew a host's lease. It throws if there can be no monitor, or the settings can't go to a thread. */
export function monitorHost(settings: MonitoredHost, listener: MonitorListener): MonitorRegistration {
  const host = ++lastHost;
  const copy = structuredClone(settings.server);
  const port = openPort();
  const send = (message: ToMonitor) => port.postMessage(message);
  send({ type: "add-host", host, settings: { ...settings, server: copy } });
  listeners.set(host, listener);
  return {
    addSubject: (subject) => send({ type: "add-subject", host, subject }),
    removeSubject: (subject) => send({ type: "remove-subject", host, subject }),
    close: () => listeners.delete(host) && send({ type: "remove-host", host }),
  };
}

/** A port through which a new worker thread can use this process's monitor, if there can be one. */
export function shareMonitor(): MessagePort | undefined {
  const { port1, port2 } = new MessageChannel();
  return sendIfPossible({ type: "add-loop", port: port1 }, [port1]) ? port2 : undefined;
}

/** In a worker thread, takes the port that its parent got from `shareMonitor`. */
export function adoptMonitor(port: MessagePort): void {
  sharesMonitor = true;
  attach(port);
}

/** Has the stack written to the outlet whenever this loop is blocked for `after` milliseconds, and "" when that ends. */
export function reportStacks(outlet: StackOutlet, after: number): void {
  sendIfPossible({ type: "report-stacks", outlet, after }, typeof outlet === "number" ? [] : [outlet]);
}

function sendIfPossible(message: ToMonitor, transfer: MessagePort[]): boolean {
  try {
    openPort().postMessage(message, transfer);
    return true;
  } catch {
    return false;
  }
}

function openPort(): MessagePort {
  // The port outlives whatever first needed it, and must not keep that one's context.
  return monitorPort ?? inCleanContext(startThread);
}

function startThread(): MessagePort {
  const { file, argv, nodeOptions } = locateProgram("monitor");
  const { port1, port2 } = new MessageChannel();
  // The application's preloads and loaders have no business in this thread, and would slow its start.
  const env = { ...process.env, NODE_OPTIONS: nodeOptions };
  const thread = new Worker(file, { argv, execArgv: [], env, workerData: port2, transferList: [port2] });
  thread.on("error", (error) => detach(port1, `its thread failed (${messageOf(error)})`));
  thread.unref();
  attach(port1);
  return port1;
}

function attach(port: MessagePort): void {
  monitorPort = port;
  port.on("message", (message: FromMonitor) => receive(port, message));
  port.on("close", () => detach(port, "its thread has ended"));
  port.unref();
  port.postMessage({ type: "identify", threadId, waitCounter: ownWaitCounter() } satisfies ToMonitor);
}

function detach(port: MessagePort, problem: string): void {
  if (monitorPort !== port) return;
  monitorPort = undefined;
  port.close();
  for (const listener of listeners.values()) listener.renewing(problem);
  listeners.clear();
}

function receive(port: MessagePort, message: FromMonitor): void {
  if (message.type === "probe") {
    port.postMessage({ type: "running" } satisfies ToMonitor);
    for (const listener of listeners.values()) listener.probed();
  } else if (message.type === "lease") listeners.get(message.host)?.renewing(message.problem);
  else if (message.type === "stall-ended") {
    const { stall } = message;
    const context = takeBlockerContext();
    if (deservesWarning(stall)) report.blocked(stall, context);
  } else if (listeners.size === 0 && !sharesMonitor) detach(port, "it was idle");
}
