// Turns calls of `console` into log records.
import { format } from "node:util";
import { forward } from "./forward.js";

const METHODS = { debug: "debug", log: "info", info: "info", warn: "warn", error: "error" } as const;

const bridged = new WeakMap<Console, () => void>();

/** Makes `console.log` and the other levels emit log records as well as print. The function returned undoes it. */
export function bridgeConsole(target: Console = console): () => void {
  const existing = bridged.get(target);
  if (existing) return existing;
  let active = true;
  const restores = (Object.keys(METHODS) as (keyof typeof METHODS)[]).map((method) => {
    const print = target[method];
    const bridge = (...args: unknown[]) => {
      print.apply(target, args);
      if (active)
        forward("console", METHODS[method], format(...args), { error: args.find((arg) => arg instanceof Error) });
    };
    target[method] = bridge;
    return () => {
      // If something has wrapped the method since, it stays, and the bridge inside it only prints.
      if (target[method] === bridge) target[method] = print;
    };
  });
  const undo = () => {
    if (active) bridged.delete(target);
    active = false;
    for (const restore of restores) restore();
  };
  bridged.set(target, undo);
  return undo;
}
