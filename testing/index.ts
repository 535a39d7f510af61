// The entry point `lyceum/testing`.
export { type LocalOptions, localHandle } from "./local-handle.js";
export { startNats, type TestServer, type TestServerOptions } from "./nats.js";
export {
  type CapturedMetric,
  type CapturedTelemetry,
  type CaptureTelemetryOptions,
  captureTelemetry,
} from "./telemetry.js";
