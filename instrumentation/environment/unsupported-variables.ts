// Warns of the OTEL_* variables that are set but that nothing here reads: misspelt ones, and features that Lyceum's
// set-up of the SDK does not have. A bad value of a supported variable is reported where that variable is read.
import { choiceVariable, variable, warnOnce } from "./variables.js";

const OTLP_SETTINGS =
  "ENDPOINT|PROTOCOL|HEADERS|COMPRESSION|TIMEOUT|CERTIFICATE|CLIENT_CERTIFICATE|CLIENT_KEY|INSECURE";

/** Patterns for what follows `OTEL_`. */
const SUPPORTED = [
  "SDK_DISABLED|SERVICE_NAME|RESOURCE_ATTRIBUTES|LOG_LEVEL|PROPAGATORS|TRACES_SAMPLER(_ARG)?",
  "(TRACES|LOGS|METRICS)_EXPORTER",
  `EXPORTER_OTLP_((TRACES|LOGS|METRICS)_)?(${OTLP_SETTINGS})`,
  "EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE",
  "(BSP|BLRP)_(MAX_QUEUE_SIZE|MAX_EXPORT_BATCH_SIZE|SCHEDULE_DELAY|EXPORT_TIMEOUT)",
  "METRIC_EXPORT_(INTERVAL|TIMEOUT)",
  "((SPAN|LOGRECORD)_)?ATTRIBUTE_(COUNT|VALUE_LENGTH)_LIMIT",
  "(SPAN_(EVENT|LINK)|(EVENT|LINK)_ATTRIBUTE)_COUNT_LIMIT",
];

const MEANT_FOR_OTHERS = [
  "(INSTRUMENTATION|SEMCONV)_.*|NODE_(EN|DIS)ABLED_INSTRUMENTATIONS",
  "(CPP|DOTNET|ERLANG|GO|JAVA|JAVAAGENT|PHP|PYTHON|RUBY)_.*",
  // Kubernetes sets these for a service whose name starts with "otel", and its OpenTelemetry operator the last.
  "(?!EXPORTER_)(.*_)?(SERVICE_HOST|PORT)(_.*)?|RESOURCE_ATTRIBUTES_.*",
];

/** Variables that may only name what happens anyway. */
const FIXED: Record<string, string> = {
  OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION: "explicit_bucket_histogram",
  OTEL_METRICS_EXEMPLAR_FILTER: "always_off",
};

const EXPECTED = new RegExp(`^OTEL_(${[...SUPPORTED, ...MEANT_FOR_OTHERS].join("|")})$`);

/** Warns once of each such variable. */
export function warnOfUnsupportedVariables(): void {
  for (const name of Object.keys(process.env)) {
    if (!name.startsWith("OTEL_") || EXPECTED.test(name) || variable(name) === undefined) continue;
    const only = FIXED[name];
    if (only) choiceVariable(name, [only]);
    else {
      warnOnce(
        `${name} is ignored: startTelemetry does not support it. ` +
          "Check its spelling against docs/reference/telemetry-options.md, or start an SDK of your own.",
      );
    }
  }
}
