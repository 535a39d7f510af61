// The program of the monitor thread, of which a process that hosts agents has one. It watches the event loops of the
// process, and keeps each host's lease whatever those loops do. It ends when the last port to it is closed.
//
// It loads little at first. The NATS client comes only when a host has lived for a moment, or its loop blocks.
import { type MessagePort, workerData } from "node:worker_threads";
import { HostMonitor } from "./host-monitor.js";
import { LoopWatch } from "./loop-watch.js";
import type { FromMonitor, ToMonitor } from "./messages.js";

/** A program that closes one manager and opens the next keeps its thread. */
const IDLE_AFTER = 10_000;

const loops = new Set<LoopWatch>();
let idleTimer: NodeJS.Timeout | undefined;

function noteActivity(): void {
  clearTimeout(idleTimer);
  if (loops.size > 1 || [...loops].some((loop) => loop.isWatched)) return;
  idleTimer = setTimeout(() => workerData.postMessage({ type: "idle" } satisfies FromMonitor), IDLE_AFTER).unref();
}

function serve(port: MessagePort): void {
  const send = (message: FromMonitor) => port.postMessage(message);
  const loop = new LoopWatch(send);
  const hosts = new Map<number, HostMonitor>();
  loops.add(loop);

  port.on("message", (message: ToMonitor) => {
    switch (message.type) {
      case "running":
        return loop.answered();
      case "add-subject":
        return hosts.get(message.host)?.addSubject(message.subject);
      case "remove-subject":
        return hosts.get(message.host)?.removeSubject(message.subject);
      case "identify":
        return loop.identify(message.threadId, message.waitCounter);
      case "add-host": {
        const { host, settings } = message;
        const monitor = new HostMonitor(settings, loop, (problem) => send({ type: "lease", host, problem }));
        hosts.set(host, monitor);
        monitor.start();
        break;
      }
      case "remove-host":
        hosts.get(message.host)?.close();
        hosts.delete(message.host);
        break;
      case "report-stacks":
        loop.reportStacks(message.outlet, message.after);
        break;
      case "add-loop":
        serve(message.port);
    }
    noteActivity();
  });
  port.on("close", () => {
    for (const host of hosts.values()) host.close();
    loop.close();
    loops.delete(loop);
    noteActivity();
  });
}

serve(workerData);
