// `captureTelemetry()`. It is implemented in instrumentation/, with the other code that needs the OpenTelemetry SDK.
export {
  type CapturedMetric,
  type CapturedTelemetry,
  type CaptureTelemetryOptions,
  captureTelemetry,
} from "../instrumentation/memory.js";
