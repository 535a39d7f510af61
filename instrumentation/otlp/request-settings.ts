// Reads how the requests to an OTLP receiver are made: their headers, compression, certificates and time limit.
import { readFileSync } from "node:fs";
import { choiceVariable, ignoreVariable, pairsVariable, timeoutVariable, variable } from "../environment/variables.js";
import { type OtlpDestination, otlpSetting } from "./destinations.js";

const DEFAULT_TIMEOUT_MS = 10_000;

export interface RequestSettings {
  /** Their names are in lower case. */
  headers: Record<string, string>;
  gzip: boolean;
  tls: { ca?: Buffer; cert?: Buffer; key?: Buffer };
  /** How many milliseconds a request may take, with its retries. */
  timeout: number;
}

/** Whether both HTTP and gRPC can carry a header. */
export function isHeader([name, value]: [string, unknown]): boolean {
  return /^[\w.-]+$/.test(name) && typeof value === "string" && /^[ -~]*$/.test(value);
}

/** The settings from the OTEL_EXPORTER_OTLP_* variables, and from the destination's own headers, which win. */
export function requestSettings({ signal, url, headers }: OtlpDestination): RequestSettings {
  const named = [
    ...headersIn("OTEL_EXPORTER_OTLP_HEADERS"),
    ...headersIn(`OTEL_EXPORTER_OTLP_${signal.toUpperCase()}_HEADERS`),
    ...Object.entries(headers ?? {}),
  ];
  const file = (setting: string) => (url.startsWith("https:") ? otlpSetting(signal, setting, pemFile) : undefined);
  const [ca, cert, key] = [file("CERTIFICATE"), file("CLIENT_CERTIFICATE"), file("CLIENT_KEY")];
  if (cert && !key) ignoreVariable("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", "set with OTEL_EXPORTER_OTLP_CLIENT_KEY");
  if (key && !cert) ignoreVariable("OTEL_EXPORTER_OTLP_CLIENT_KEY", "set with OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE");
  return {
    headers: Object.fromEntries(named.map(([name, value]) => [name.toLowerCase(), value])),
    gzip: otlpSetting(signal, "COMPRESSION", (name) => choiceVariable(name, ["gzip", "none"])) === "gzip",
    tls: cert && key ? { ca, cert, key } : { ca },
    timeout: otlpSetting(signal, "TIMEOUT", timeoutVariable) ?? DEFAULT_TIMEOUT_MS,
  };
}

/** The valid entries are kept beside a malformed one, since they may be what the backend needs. */
function headersIn(name: string): [string, string][] {
  return pairsVariable(name).flatMap((pair, index) => {
    if (pair && isHeader(pair)) return [pair];
    // The entry itself may hold a secret.
    ignoreVariable(`Entry ${index + 1} of ${name}`, "name=value in ASCII, as in authorization=Bearer%20abc");
    return [];
  });
}

function pemFile(name: string): Buffer | undefined {
  const path = variable(name);
  if (path === undefined) return undefined;
  try {
    const content = readFileSync(path);
    if (content.includes("-----BEGIN ")) return content;
  } catch {
    // A file that can't be read gets the same warning.
  }
  return void ignoreVariable(name, "the path of a readable PEM file");
}
