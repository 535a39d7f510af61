// Makes the SDK's tracer, logger and meter providers, and registers them with the OpenTelemetry API.
import {
  type ContextManager,
  context,
  DiagConsoleLogger,
  diag,
  metrics,
  propagation,
  type TracerProvider,
  trace,
} from "@opentelemetry/api";
import type { LoggerProvider } from "@opentelemetry/api-logs";
import type { MetricReader } from "@opentelemetry/sdk-metrics";
import { logsGlobals, providerIn } from "../src/telemetry/logs/log.js";
import { tracerProvider } from "../src/telemetry/scope.js";
import { OWN_PROVIDER } from "../src/telemetry/setup/setup.js";
import {
  attributeLimits,
  describeProcess,
  propagatorFromEnvironment,
  samplerFromEnvironment,
  spanLimits,
  variable,
} from "./environment.js";
import type { FanOutProcessor } from "./fan-out-processor.js";
import { ids } from "./ids.js";
import { otherSdkProvides } from "./other-sdk.js";
import { sdkPackage, unusableSdk } from "./packages.js";

function markAsOurs<Provider extends object>(provider: Provider): Provider {
  return Object.assign(provider, { [OWN_PROVIDER]: true });
}

/** Our providers. Each takes its global only if that is free, and gives back only what it took. */
export class Providers {
  readonly logs: LoggerProvider;
  readonly #resource = describeProcess();
  readonly #contextManager: ContextManager;
  readonly #tracers: TracerProvider;
  /** One step for each global that `register` took. */
  readonly #undo: (() => void)[] = [];
  #meters: { shutdown(): Promise<void> } | undefined;

  constructor(processor: FanOutProcessor) {
    const resource = this.#resource;
    const { LoggerProvider } = sdkPackage("sdk-logs");
    const { TracerProvider } = sdkPackage("sdk-trace");
    const { AsyncLocalStorageContextManager } = sdkPackage("context-async-hooks");
    this.#contextManager = new AsyncLocalStorageContextManager();
    const tracing = {
      resource,
      sampler: samplerFromEnvironment(),
      idGenerator: ids,
      spanLimits: spanLimits(),
      spanProcessors: [processor],
    };
    try {
      this.logs = markAsOurs(
        new LoggerProvider({ resource, logRecordLimits: attributeLimits("LOGRECORD"), processors: [processor] }),
      );
      this.#tracers = markAsOurs(new TracerProvider(tracing));
      // An SDK that is newer than the API loads well, and fails only when it is used.
      this.logs.getLogger("lyceum");
    } catch (cause) {
      throw unusableSdk("its providers could not be made", cause);
    }
  }

  /** Makes the tracer and logger providers the global ones, unless another SDK holds those. */
  register(): void {
    if (!otherSdkProvides("traces")) {
      const level = sdkPackage("core").diagLogLevelFromString(variable("OTEL_LOG_LEVEL"));
      if (level !== undefined && diag.setLogger(new DiagConsoleLogger(), level)) this.#undo.push(() => diag.disable());
      if (context.setGlobalContextManager(this.#contextManager.enable())) {
        this.#undo.push(() => context.disable());
      }
      if (propagation.setGlobalPropagator(propagatorFromEnvironment())) this.#undo.push(() => propagation.disable());
      trace.setGlobalTracerProvider(this.#tracers);
      this.#undo.push(() => tracerProvider() === this.#tracers && trace.disable());
    }
    for (const global of otherSdkProvides("logs") ? [] : logsGlobals) {
      global.setGlobalLoggerProvider(this.logs);
      this.#undo.push(() => providerIn(global) === this.logs && global.disable());
    }
  }

  /** Names the service, also in what is already waiting for export. */
  nameService(name: string): void {
    this.#resource.attributes["service.name"] = name;
  }

  /**
   * Replaces the meter provider with one that has these readers, since readers can't be added to a provider. Without
   * readers there is no provider, so that measuring costs nothing.
   */
  setMetricReaders(readers: (() => unknown)[]): void {
    if (this.#meters) {
      if ((metrics.getMeterProvider() as unknown) === this.#meters) metrics.disable();
      this.#meters.shutdown().catch(() => {});
      this.#meters = undefined;
    }
    if (readers.length === 0 || otherSdkProvides("metrics")) return;
    const { MeterProvider } = sdkPackage("sdk-metrics");
    const made = readers.map((make) => make() as MetricReader);
    const meters = markAsOurs(new MeterProvider({ resource: this.#resource, readers: made }));
    metrics.setGlobalMeterProvider(meters);
    this.#meters = meters;
  }

  /** Gives back the globals that are still ours. */
  unregister(): void {
    this.setMetricReaders([]);
    for (const undo of this.#undo.splice(0)) undo();
  }
}
