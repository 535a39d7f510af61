// The flags that `lyceum run` and `lyceum demo` share.
import { isLogLevel, type LogLevel } from "../../src/telemetry/setup/settings.js";
import { UsageError } from "../command.js";

/** The flags, for `parseArgs`. */
export const RUN_FLAGS = {
  "log-level": { type: "string" },
  all: { type: "boolean" },
  json: { type: "boolean" },
  view: { type: "boolean" },
} as const;

/** Their lines in `--help`. */
export const RUN_USAGE = `  --log-level LEVEL  debug, info, warn or error; debug shows each step of a call
                     (default: LYCEUM_LOG_LEVEL, then info)
  --all              Draw every trace in full, however many there are
  --json             Print the traces as JSON; the program's own output goes to stderr
  --view             Afterwards, serve the traces to a browser until Ctrl-C`;

/** Their values, checked. */
export interface RunFlags {
  logLevel?: LogLevel;
  all?: boolean;
  json?: boolean;
  view?: boolean;
}

/** Checks what parseArgs read for {@link RUN_FLAGS}. */
export function checkRunFlags(values: Omit<RunFlags, "logLevel"> & { "log-level"?: string }): RunFlags {
  const { "log-level": logLevel, all, json, view } = values;
  if (logLevel !== undefined && !isLogLevel(logLevel)) {
    throw new UsageError(`--log-level must be debug, info, warn or error, not ${JSON.stringify(logLevel)}.`);
  }
  return { logLevel, all, json, view };
}
