// The entry point `lyceum/testing`.
export { type LocalOptions, localHandle, relaunch } from "./local-handle.js";
export { startNats, type TestServer, type TestServerOptions } from "./nats.js";
export {
  type CapturedMetric,
  type CapturedTelemetry,
  type CaptureTelemetryOptions,
  captureTelemetry,
} from "./telemetry.js";
export { type TestClock, testClock } from "./test-clock.js";
