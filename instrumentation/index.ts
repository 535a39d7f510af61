// The entry point `lyceum/instrumentation`: `startTelemetry`, and bridges from other loggers.

export type { CaptureOptions } from "../src/telemetry/setup/settings.js";
export { bridgeConsole } from "./bridges/console.js";
export { pinoBridge } from "./bridges/pino.js";
export { bridgeWinston } from "./bridges/winston.js";
export type { Processor } from "./handlers/processor.js";
export type { Instrumentation } from "./instrumentations.js";
export type { ProcessorModule, TelemetryOptions } from "./options.js";
export type { Dropped } from "./otlp/losses.js";
export { startTelemetry, type Telemetry } from "./start.js";
