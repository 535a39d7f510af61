// Words the reason why an export failed, with what to do about it.
import { describeFailure } from "./losses.js";

const ADVICE: [sign: RegExp, advice: string][] = [
  [
    /^(HTTP 40[13]|16 UNAUTHENTICATED|7 PERMISSION_DENIED)/,
    "check the credentials in the option headers or in OTEL_EXPORTER_OTLP_HEADERS",
  ],
  [
    /^(HTTP 40[45]|12 UNIMPLEMENTED)/,
    "check the endpoint's path; OTEL_LOGS_EXPORTER=none and the like turn off a signal that it does not take",
  ],
  [/^(HTTP 413|8 RESOURCE_EXHAUSTED)/, "record smaller values, or raise the backend's limit"],
  [/^HTTP 429/, "sample, or raise the backend's quota"],
  [/wrong version number|packet length too long/, "it seems not to use TLS, so try http:// in the endpoint"],
  [
    /certificate|\bENOENT\b|\b(SSL|PEM) routines/i,
    "check OTEL_EXPORTER_OTLP_CERTIFICATE, and the client's certificate and key if it asks for one",
  ],
  [
    /--experimental-vm-modules/,
    "under Jest the SDK's HTTP exporters need that flag in NODE_OPTIONS, and captureTelemetry needs none",
  ],
  [/Parse Error|Protocol error/, "check OTEL_EXPORTER_OTLP_PROTOCOL: gRPC is usually on port 4317, and HTTP on 4318"],
];

/** Why an export failed, and what to do about it. */
export function exportFailure(error: unknown): string {
  const failure = describeFailure(error);
  const advice = ADVICE.find(([sign]) => sign.test(failure))?.[1];
  return `${failure}; ${advice ?? "check that an OTLP receiver runs there, or turn export off with endpoint: false"}`;
}
