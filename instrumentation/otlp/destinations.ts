// Works out the URL and the protocol for each signal, from the options and the OTEL_EXPORTER_* variables.
import type { Destination, Protocol, TelemetrySignal } from "../../src/telemetry/setup/settings.js";
import { ignoreVariable, listVariable, variable } from "../environment.js";
import { otherSdkProvides } from "../other-sdk.js";

/** An OTLP receiver of one signal. */
export type OtlpDestination = Extract<Destination, { kind: "otlp" }>;

/** Whether a value names a protocol. */
export function isProtocol(value: unknown): value is Protocol {
  return value === "http/protobuf" || value === "http/json" || value === "grpc";
}

/** The URL, if the text is one that an exporter can use. */
export function parseEndpoint(text: string): URL | undefined {
  return /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
}

/** Where each signal goes, by the options and then by the standard variables. */
export function otlpDestinations(endpoint: string | undefined, protocol: Protocol | undefined): OtlpDestination[] {
  return (["traces", "logs", "metrics"] as const).flatMap((signal) => {
    // The application's own SDK reads the same variables, so the backend would get everything twice.
    if (!isExported(signal) || (endpoint === undefined && otherSdkProvides(signal))) return [];
    const chosen = protocol ?? protocolOf(signal);
    const url = endpoint === undefined ? urlOf(signal, chosen) : withPath(new URL(endpoint), signal, chosen);
    return url === undefined ? [] : [{ kind: "otlp", signal, url, protocol: chosen }];
  });
}

function isExported(signal: TelemetrySignal): boolean {
  const name = `OTEL_${signal.toUpperCase()}_EXPORTER`;
  const exporters = listVariable(name) ?? ["otlp"];
  const known = signal === "logs" ? ["otlp", "none", "console"] : ["otlp", "none"];
  for (const exporter of exporters.filter((named) => !known.includes(named))) {
    ignoreVariable(`"${exporter}" in ${name}`, `${known.join(" or ")}; for other exporters, start an SDK of your own`);
  }
  return exporters.includes("otlp") && !exporters.includes("none");
}

/** The name of the variable that holds a setting for a signal: its own if that is set, else the common one. */
export function otlpVariable(signal: TelemetrySignal, setting: string): string {
  const own = `OTEL_EXPORTER_OTLP_${signal.toUpperCase()}_${setting}`;
  return variable(own) === undefined ? `OTEL_EXPORTER_OTLP_${setting}` : own;
}

function protocolOf(signal: TelemetrySignal): Protocol {
  const name = otlpVariable(signal, "PROTOCOL");
  const protocol = variable(name)?.toLowerCase() ?? "http/protobuf";
  if (isProtocol(protocol)) return protocol;
  ignoreVariable(name, "http/protobuf, http/json or grpc");
  return "http/protobuf";
}

function urlOf(signal: TelemetrySignal, protocol: Protocol): string | undefined {
  const name = otlpVariable(signal, "ENDPOINT");
  let text = variable(name) ?? `http://localhost:${protocol === "grpc" ? 4317 : 4318}`;
  if (protocol === "grpc" && !text.includes("://")) {
    text = `${variable(otlpVariable(signal, "INSECURE"))?.toLowerCase() === "true" ? "http" : "https"}://${text}`;
  }
  const url = parseEndpoint(text);
  // Falling back to the default would send the data to a place that nobody chose.
  if (!url) return void ignoreVariable(name, "an http or https URL; nothing is exported in its place");
  return name === "OTEL_EXPORTER_OTLP_ENDPOINT" ? withPath(url, signal, protocol) : url.href;
}

function withPath(base: URL, signal: TelemetrySignal, protocol: Protocol): string {
  // People paste the URL of the traces where the base belongs.
  const path = base.pathname.replace(/(\/v1\/(traces|logs|metrics))?\/*$/, "");
  base.pathname = protocol === "grpc" ? "/" : `${path}/v1/${signal}`;
  return base.href;
}
