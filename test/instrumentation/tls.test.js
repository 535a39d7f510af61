import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { selfSigned } from "../support/certificates.js";
import { scratchFolder } from "../support/processes.js";
import { run } from "./fixtures/programs.js";
import { startSink } from "./fixtures/sink.js";

const { cert, key } = selfSigned();

describe.each(["http/protobuf", "grpc"])("export over TLS with %s", (protocol) => {
  /** Emits to a backend that asks for the client's certificate. `files` replace the right ones. */
  async function emit(end, files = {}) {
    const sink = await startSink({ grpc: protocol === "grpc", tls: { cert, key, ca: cert, requestCert: true } });
    const folder = scratchFolder({ "cert.pem": cert, "key.pem": key, "other.pem": selfSigned().cert });
    const named = { CERTIFICATE: "cert.pem", CLIENT_CERTIFICATE: "cert.pem", CLIENT_KEY: "key.pem", ...files };
    const env = Object.entries(named).map(([name, file]) => [`OTEL_EXPORTER_OTLP_${name}`, join(folder, file)]);
    const ended = await run("emit.js", { options: { endpoint: sink.url, protocol }, end }, Object.fromEntries(env));
    return { ...ended, sink };
  }

  test.each(["shutdown", "exit"])("uses the authority and the client's certificate (%s)", async (end) => {
    const { stderr, sink } = await emit(end);
    expect({ stderr, spans: sink.spans.length, logs: sink.logs.length }).toEqual({ stderr: "", spans: 1, logs: 1 });
  });

  test.each([
    ["that it does not trust", "other.pem", []],
    ["whose authority can't be read", "missing.pem", [expect.stringContaining("CERTIFICATE is ignored")]],
  ])("sends nothing to a backend %s, and says why once", async (_, CERTIFICATE, earlier) => {
    const { code, stderr, sink } = await emit("shutdown", { CERTIFICATE });
    expect({ code, requests: sink.requests }).toEqual({ code: 0, requests: [] });
    expect(stderr.match(/^lyceum warn.*/gm)).toEqual([
      ...earlier,
      expect.stringContaining("check OTEL_EXPORTER_OTLP_CERTIFICATE"),
    ]);
  });
});
