// The bridges that are part of a set-up, and so follow agents into threads, processes and pool hosts.
import { warnOfTelemetry } from "../../src/telemetry/logs/log-text.js";
import { untilExitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import { agentSetup, type Destination, destinationKey, settings } from "../../src/telemetry/setup/settings.js";
import { messageOf } from "../../src/wire/errors.js";
import type { DestinationHandler } from "../handlers/handler.js";
import { loadModule } from "../handlers/processor.js";
import { bridgeConsoleFor } from "./console.js";
import type { BridgeFilter } from "./forward.js";
import { bridgeWinstonFor, type WinstonLogger } from "./winston.js";

type BridgeDestination = Extract<Destination, { kind: "console-bridge" | "module-bridge" }>;

/** Keeps a bridge in place while a set-up names it. It takes no records itself. */
export function bridgeHandler(destination: BridgeDestination): DestinationHandler {
  const filter = askedFor(destinationKey(destination));
  if (destination.kind === "console-bridge") return { close: bridgeConsoleFor(console, filter) };
  let isOpen = true;
  let undo: (() => void) | undefined;
  const warn = (error: unknown) =>
    warnOfTelemetry(`The logger of ${destination.name} is not bridged: ${messageOf(error)}`);
  const bridge = (exports: Record<string, unknown>) => {
    const logger = destination.export === undefined ? (exports.default ?? exports) : exports[destination.export];
    if (!isWinston(logger)) warn(`its ${destination.export ?? "default"} export must be a winston logger.`);
    else if (isOpen) undo = bridgeWinstonFor(logger, filter);
  };
  const loaded = loadModule(destination.url);
  return {
    ready: loaded instanceof Promise ? untilExitDeadline(loaded.then(bridge).catch(warn)) : void bridge(loaded),
    close() {
      isOpen = false;
      undo?.();
    },
  };
}

/** On a pool host, a bridge that one agent brought must not record what the host or other agents write. */
function askedFor(key: string): BridgeFilter {
  return (agentId) =>
    [settings.setup, agentSetup(agentId)?.setup].some((setup) =>
      setup?.destinations.some((destination) => destinationKey(destination) === key),
    );
}

function isWinston(value: unknown): value is WinstonLogger {
  const { add, remove, write, levels } = (value ?? {}) as Partial<WinstonLogger>;
  return [add, remove, write].every((method) => typeof method === "function") && typeof levels === "object";
}
