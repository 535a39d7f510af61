// Works out the URL and the protocol for each signal, from the options and the OTEL_EXPORTER_* variables.
import { publicUrl } from "../../src/telemetry/setup/host-policy.js";
import type { Destination, Protocol, TelemetrySignal } from "../../src/telemetry/setup/settings.js";
import { choicesVariable, choiceVariable, ignoreVariable, switchVariable, variable } from "../environment/variables.js";
import { otherSdkProvides } from "../other-sdk.js";

/** An OTLP receiver of one signal. */
export type OtlpDestination = Extract<Destination, { kind: "otlp" }>;

const PROTOCOLS: Protocol[] = ["http/protobuf", "http/json", "grpc"];

/** The name of a destination in warnings: one for all three signals. */
export function destinationName(destination: OtlpDestination): string {
  return publicUrl(destination.url).replace(/\/v1\/(traces|logs|metrics)$/, "");
}

/** Whether a value names a protocol. */
export function isProtocol(value: unknown): value is Protocol {
  return PROTOCOLS.includes(value as Protocol);
}

/** The URL, if the text is one that an exporter can use. */
export function parseEndpoint(text: string): URL | undefined {
  return /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
}

/** The options of `startTelemetry` that say where and how to export. */
interface ExportOptions {
  endpoint: string | undefined;
  protocol: Protocol | undefined;
  headers: Record<string, string> | undefined;
}

/** Where each signal goes, by the options and then by the standard variables. */
export function otlpDestinations({ endpoint, protocol, headers }: ExportOptions): OtlpDestination[] {
  return (["traces", "logs", "metrics"] as const).flatMap((signal) => {
    // The application's own SDK reads the same variables, so the backend would get everything twice.
    if ((endpoint === undefined && otherSdkProvides(signal)) || !isExported(signal)) return [];
    const chosen =
      protocol ?? otlpSetting(signal, "PROTOCOL", (name) => choiceVariable(name, PROTOCOLS)) ?? "http/protobuf";
    const url = endpoint === undefined ? urlOf(signal, chosen) : withPath(new URL(endpoint), signal, chosen);
    return [{ kind: "otlp", signal, url, protocol: chosen, ...(headers && { headers: { ...headers } }) }];
  });
}

function isExported(signal: TelemetrySignal): boolean {
  const known = signal === "logs" ? ["otlp", "none", "console"] : ["otlp", "none"];
  const advice = "; for other exporters, start an SDK of your own";
  const exporters = choicesVariable(`OTEL_${signal.toUpperCase()}_EXPORTER`, known, advice) ?? ["otlp"];
  return exporters.includes("otlp") && !exporters.includes("none");
}

/** What `read` finds in a signal's own variable for a setting, or else in the common one. */
export function otlpSetting<Value>(
  signal: TelemetrySignal,
  setting: string,
  read: (name: string) => Value | undefined,
): Value | undefined {
  return read(`OTEL_EXPORTER_OTLP_${signal.toUpperCase()}_${setting}`) ?? read(`OTEL_EXPORTER_OTLP_${setting}`);
}

function urlOf(signal: TelemetrySignal, protocol: Protocol): string {
  const scheme = otlpSetting(signal, "INSECURE", switchVariable) ? "http" : "https";
  const named = otlpSetting(signal, "ENDPOINT", (name) => {
    const text = variable(name);
    if (text === undefined) return undefined;
    const url = parseEndpoint(protocol === "grpc" && !text.includes("://") ? `${scheme}://${text}` : text);
    if (!url) return void ignoreVariable(name, "an http or https URL");
    return name === "OTEL_EXPORTER_OTLP_ENDPOINT" ? withPath(url, signal, protocol) : url.href;
  });
  return named ?? withPath(new URL(`http://localhost:${protocol === "grpc" ? 4317 : 4318}`), signal, protocol);
}

function withPath(base: URL, signal: TelemetrySignal, protocol: Protocol): string {
  // People paste the URL of the traces where the base belongs.
  const path = base.pathname.replace(/(\/v1\/(traces|logs|metrics))?\/*$/, "");
  base.pathname = protocol === "grpc" ? "/" : `${path}/v1/${signal}`;
  return base.href;
}
