// Turns calls of `console` into log records.
import { format } from "node:util";
import { settings } from "../../src/telemetry/setup/settings.js";
import { type BridgeFilter, EVERYTHING, forward, logCallContext, severityNamed, shareBridge } from "./forward.js";

const METHODS = { trace: "trace", debug: "debug", log: "info", info: "info", warn: "warn", error: "error" } as const;

/**
 * Makes `console.log` and the other levels emit log records as well as print. The function returned undoes it. While
 * the global console is bridged, so is that of each agent which is launched in a thread, a process or a pool.
 */
export function bridgeConsole(target: Console = console): () => void {
  const undo = bridgeConsoleFor(target, EVERYTHING);
  if (target !== console) return undo;
  settings.bridgesConsole = true;
  return () => {
    settings.bridgesConsole = false;
    undo();
  };
}

/** Bridges what a filter takes. @internal */
export function bridgeConsoleFor(target: Console, filter: BridgeFilter): () => void {
  return shareBridge(target, filter, (takes) => wrapMethods(target, takes));
}

function wrapMethods(target: Console, takes: BridgeFilter): () => void {
  // `console.trace` prints through `console.error`, which must not make a second record.
  let isTracing = false;
  const restores = (Object.keys(METHODS) as (keyof typeof METHODS)[]).map((method) => {
    const print = target[method];
    const level = severityNamed(METHODS[method]);
    const bridge = (...args: unknown[]) => {
      if (isTracing) return print.apply(target, args);
      isTracing = method === "trace";
      try {
        print.apply(target, args);
      } finally {
        isTracing = false;
      }
      const from = logCallContext();
      if (!takes(from.agentId)) return;
      forward("console", level, format(...args), { error: args.find((arg) => arg instanceof Error) }, from);
    };
    target[method] = bridge;
    return () => {
      // If something has wrapped the method since, it stays, and the bridge inside it only prints.
      if (target[method] === bridge) target[method] = print;
    };
  });
  return () => {
    for (const restore of restores) restore();
  };
}
