// It needs the SDK, which stays out of src/.
export {
  type CapturedMetric,
  type CapturedTelemetry,
  type CaptureTelemetryOptions,
  captureTelemetry,
} from "../instrumentation/memory.js";
