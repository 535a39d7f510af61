// The interface of an OTLP client, which makes one request at a time and never repeats one. There is one for HTTP and
// one for gRPC. Each sorts what happened into the outcomes that OTLP's rules speak of.
import { context, ROOT_CONTEXT } from "@opentelemetry/api";
import { sdkPackage } from "../packages.js";

/** How one request ended. */
export type RequestOutcome =
  | { kind: "accepted"; answer: Uint8Array }
  /** The backend can't take it now. `pause` is how many milliseconds it asks to be left alone, or 0. */
  | { kind: "busy"; error: unknown; pause: number }
  /** No answer came. */
  | { kind: "unreachable"; error: unknown }
  /** The same request would fail again, but its items may pass in smaller ones. */
  | { kind: "too large"; error: unknown }
  | { kind: "refused"; error: unknown };

export interface OtlpClient {
  /** It never rejects. */
  send(request: unknown): Promise<RequestOutcome>;
  /** Breaks off the request under way. The client is of no use afterwards. */
  close(): void;
}

/** What a client needs of the SDK's exporters. */
export interface SdkExporter {
  export(request: never, done: (result: { code: number; error?: Error }) => void): void;
}

/** Runs one export. It resolves with the error, if the export failed. */
export function exportThrough(exporter: SdkExporter, request: unknown): Promise<unknown> {
  // An instrumentation of HTTP or gRPC would otherwise trace the export, and export that.
  const untraced = sdkPackage("core").suppressTracing(ROOT_CONTEXT);
  return new Promise((resolve) => {
    context.with(untraced, () =>
      exporter.export(request as never, ({ code, error }) => resolve(code ? (error ?? "refused") : undefined)),
    );
  }).catch((error) => error);
}
