import { context, DiagConsoleLogger, diag, metrics, propagation, trace } from "@opentelemetry/api";
import type { LoggerProvider } from "@opentelemetry/api-logs";
import type { MetricReader } from "@opentelemetry/sdk-metrics";
import { hostLoggerProvider, logsGlobals, providerIn } from "../src/telemetry/logs/log.js";
import { isTracing, meter, tracerProvider } from "../src/telemetry/scope.js";
import type { Signal } from "../src/telemetry/setup/settings.js";
import { OWN_PROVIDER } from "../src/telemetry/setup/setup.js";
import {
  attributeLimits,
  describeProcess,
  propagatorFromEnvironment,
  samplerFromEnvironment,
  spanLimits,
  variable,
} from "./environment.js";
import { ids } from "./ids.js";
import { sdkPackage, unusableSdk } from "./packages.js";
import type { Router } from "./router.js";

/** Whether an SDK other than ours has registered the provider of a signal. */
export function hostProvides(signal: Signal): boolean {
  if (signal === "logs") return hostLoggerProvider() !== undefined;
  if (signal === "traces") return isTracing() && !(OWN_PROVIDER in tracerProvider());
  return meter() !== undefined && !(OWN_PROVIDER in metrics.getMeterProvider());
}

function own<Provider extends object>(provider: Provider): Provider {
  return Object.assign(provider, { [OWN_PROVIDER]: true });
}

/** Our providers. Each takes its global only if that is free, and gives back only what it took. */
export class Providers {
  readonly logs: LoggerProvider;
  readonly #resource = describeProcess();
  readonly #undo: (() => void)[] = [];
  #meters: { shutdown(): Promise<void> } | undefined;

  constructor(router: Router) {
    const resource = this.#resource;
    const { LoggerProvider } = sdkPackage("sdk-logs");
    const { TracerProvider } = sdkPackage("sdk-trace");
    const { AsyncLocalStorageContextManager } = sdkPackage("context-async-hooks");
    const tracing = {
      resource,
      sampler: samplerFromEnvironment(),
      idGenerator: ids,
      spanLimits: spanLimits(),
      spanProcessors: [router],
    };
    let tracers: InstanceType<typeof TracerProvider>;
    try {
      this.logs = own(
        new LoggerProvider({ resource, logRecordLimits: attributeLimits("LOGRECORD"), processors: [router] }),
      );
      tracers = own(new TracerProvider(tracing));
      // An SDK that is newer than the API loads well, and fails only when it is used.
      this.logs.getLogger("lyceum");
    } catch (cause) {
      throw unusableSdk("its providers could not be made", cause);
    }

    if (!hostProvides("traces")) {
      const level = sdkPackage("core").diagLogLevelFromString(variable("OTEL_LOG_LEVEL"));
      if (level !== undefined && diag.setLogger(new DiagConsoleLogger(), level)) this.#undo.push(() => diag.disable());
      if (context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())) {
        this.#undo.push(() => context.disable());
      }
      if (propagation.setGlobalPropagator(propagatorFromEnvironment())) this.#undo.push(() => propagation.disable());
      trace.setGlobalTracerProvider(tracers);
      this.#undo.push(() => tracerProvider() === tracers && trace.disable());
    }
    for (const global of hostProvides("logs") ? [] : logsGlobals) {
      global.setGlobalLoggerProvider(this.logs);
      this.#undo.push(() => providerIn(global) === this.logs && global.disable());
    }
  }

  /** Names the service, also in what is already waiting for export. */
  nameService(name: string): void {
    this.#resource.attributes["service.name"] = name;
  }

  /** Replaces the meter provider, as one can't be given more readers. With none, measuring costs nothing. */
  readMetrics(readers: (() => unknown)[]): void {
    if (this.#meters) {
      if ((metrics.getMeterProvider() as unknown) === this.#meters) metrics.disable();
      this.#meters.shutdown().catch(() => {});
      this.#meters = undefined;
    }
    if (readers.length === 0 || hostProvides("metrics")) return;
    const { MeterProvider } = sdkPackage("sdk-metrics");
    const made = readers.map((make) => make() as MetricReader);
    const meters = own(new MeterProvider({ resource: this.#resource, readers: made }));
    metrics.setGlobalMeterProvider(meters);
    this.#meters = meters;
  }

  unregister(): void {
    this.readMetrics([]);
    for (const undo of this.#undo.splice(0)) undo();
  }
}
