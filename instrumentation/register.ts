// The entry point for `node --import lyceum/register`: telemetry that is set up by environment variables alone.
import { toText } from "../src/telemetry/logs/fields.js";
import { warnOfTelemetry } from "../src/telemetry/logs/log-text.js";
import { startTelemetry } from "./start.js";

try {
  startTelemetry();
} catch (error) {
  warnOfTelemetry(`The program runs without telemetry. ${toText(error)}`);
}
