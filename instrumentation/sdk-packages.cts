// Every package that the instrumentation loads, each behind a function. This file is CommonJS because `require` is
// the only way to load a package that is lazy, synchronous and plain to a bundler, all three.

const loaders = {
  "context-async-hooks": () =>
    require("@opentelemetry/context-async-hooks") as typeof import("@opentelemetry/context-async-hooks"),
  core: () => require("@opentelemetry/core") as typeof import("@opentelemetry/core"),
  "exporter-logs-otlp-http": () =>
    require("@opentelemetry/exporter-logs-otlp-http") as typeof import("@opentelemetry/exporter-logs-otlp-http"),
  "exporter-logs-otlp-proto": () =>
    require("@opentelemetry/exporter-logs-otlp-proto") as typeof import("@opentelemetry/exporter-logs-otlp-proto"),
  "exporter-metrics-otlp-http": () =>
    require("@opentelemetry/exporter-metrics-otlp-http") as typeof import("@opentelemetry/exporter-metrics-otlp-http"),
  "exporter-metrics-otlp-proto": () =>
    require("@opentelemetry/exporter-metrics-otlp-proto") as typeof import("@opentelemetry/exporter-metrics-otlp-proto"),
  "exporter-trace-otlp-http": () =>
    require("@opentelemetry/exporter-trace-otlp-http") as typeof import("@opentelemetry/exporter-trace-otlp-http"),
  "grpc-js": () => require("@grpc/grpc-js") as typeof import("@grpc/grpc-js"),
  "otlp-exporter-base": () =>
    require("@opentelemetry/otlp-exporter-base") as typeof import("@opentelemetry/otlp-exporter-base"),
  "otlp-exporter-base/node-http": () =>
    require("@opentelemetry/otlp-exporter-base/node-http") as typeof import("@opentelemetry/otlp-exporter-base/node-http"),
  "otlp-transformer": () =>
    require("@opentelemetry/otlp-transformer") as typeof import("@opentelemetry/otlp-transformer"),
  "propagator-b3": () => require("@opentelemetry/propagator-b3") as typeof import("@opentelemetry/propagator-b3"),
  "propagator-jaeger": () =>
    require("@opentelemetry/propagator-jaeger") as typeof import("@opentelemetry/propagator-jaeger"),
  protobufjs: () => require("protobufjs") as typeof import("protobufjs"),
  resources: () => require("@opentelemetry/resources") as typeof import("@opentelemetry/resources"),
  "sdk-logs": () => require("@opentelemetry/sdk-logs") as typeof import("@opentelemetry/sdk-logs"),
  "sdk-metrics": () => require("@opentelemetry/sdk-metrics") as typeof import("@opentelemetry/sdk-metrics"),
  "sdk-node": () => require("@opentelemetry/sdk-node") as typeof import("@opentelemetry/sdk-node"),
  "sdk-trace": () => require("@opentelemetry/sdk-trace") as typeof import("@opentelemetry/sdk-trace"),
};

// Unlike Node's own `require`, this module's stays inside Jest's sandbox. Under another name, bundlers leave it alone.
const thisModule = module;

export = {
  loaders,
  /** Next.js keeps a bundled module's path, so the path does not show that. Its module has no `require`. */
  isBundled: typeof thisModule.require !== "function",
  loadFile: (file: string): unknown => thisModule.require(file),
};
