// Makes the SDK's tracer, logger and meter providers, and registers them with the OpenTelemetry API.
import {
  type Attributes,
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
import type { Sampler } from "@opentelemetry/sdk-trace";
import { observeLiveAgents } from "../src/telemetry/live-agents.js";
import { logsGlobals, providerIn } from "../src/telemetry/logs/log.js";
import { IGNORES_ATTRIBUTES, tracerProvider } from "../src/telemetry/scope.js";
import { settings } from "../src/telemetry/setup/settings.js";
import { OWN_PROVIDER } from "../src/telemetry/setup/setup.js";
import {
  attributeLimits,
  describeProcess,
  diagnosticLevel,
  propagatorFromEnvironment,
  samplerFromEnvironment,
  spanLimits,
} from "./environment/sdk-settings.js";
import type { FanOutProcessor } from "./fan-out-processor.js";
import type { DestinationHandler } from "./handlers/handler.js";
import { ids } from "./ids.js";
import { FanOutMeterProvider } from "./metrics/fan-out-provider.js";
import { MetricPipeline } from "./metrics/pipeline.js";
import { otherSdkProvides } from "./other-sdk.js";
import { sdkPackage, unusableSdk } from "./packages.js";

function markAsOurs<Provider extends object>(provider: Provider): Provider {
  return Object.assign(provider, { [OWN_PROVIDER]: true });
}

// It outlives each SDK, so that an instrument that was made under an earlier one still reports to the present one.
const meters = markAsOurs(new FanOutMeterProvider(() => settings.sdk?.flush()));

/** Our providers. Each takes its global only if that is free, and gives back only what it took. */
export class Providers {
  readonly logs: LoggerProvider;
  readonly #resource = describeProcess();
  readonly #contextManager: ContextManager;
  readonly #tracers: TracerProvider;
  /** One step for each global that `register` took. */
  readonly #undo: (() => void)[] = [];
  readonly #defaultSampler = samplerFromEnvironment();
  #sampler = this.#defaultSampler;
  /** One for each handler that reads metrics, until it has closed. */
  readonly #pipelines = new Map<DestinationHandler, MetricPipeline>();

  constructor(processor: FanOutProcessor) {
    const resource = this.#resource;
    const { LoggerProvider } = sdkPackage("sdk-logs");
    const { TracerProvider } = sdkPackage("sdk-trace");
    const { AsyncLocalStorageContextManager } = sdkPackage("context-async-hooks");
    this.#contextManager = new AsyncLocalStorageContextManager();
    const tracing = {
      resource,
      sampler: {
        shouldSample: (parent, traceId, name, kind, attributes, links) =>
          this.#sampler.shouldSample(parent, traceId, name, kind, attributes, links),
        toString: () => this.#sampler.toString(),
      } satisfies Sampler,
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
      const level = diagnosticLevel();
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

  /** Adds attributes to the resource, also in what is already waiting for export. */
  describe(attributes: Attributes): void {
    Object.assign(this.#resource.attributes, attributes);
  }

  /** Samples new traces with this sampler or at this ratio. Without either, the variables decide. */
  setSampler(sampler: Sampler | number | undefined): void {
    const { ParentBasedSampler, TraceIdRatioBasedSampler } = sdkPackage("sdk-trace");
    if (typeof sampler === "number") {
      this.#sampler = new ParentBasedSampler({ root: new TraceIdRatioBasedSampler(sampler) });
    } else this.#sampler = sampler ?? this.#defaultSampler;
    Object.assign(this.#tracers, { [IGNORES_ATTRIBUTES]: typeof sampler !== "object" });
  }

  /** Sends measurements to these handlers. Without any there is no meter provider, so that measuring costs nothing. */
  setMetricHandlers(handlers: DestinationHandler[]): void {
    const pipelines = (otherSdkProvides("metrics") ? [] : handlers).flatMap((handler) => {
      if (!handler.reader) return [];
      const pipeline = this.#pipelines.get(handler) ?? new MetricPipeline(this.#resource, handler.reader);
      this.#pipelines.set(handler, pipeline);
      return [pipeline];
    });
    meters.setPipelines(pipelines);
    const registered = metrics.getMeterProvider() === meters;
    if (pipelines.length > 0 && !registered && metrics.setGlobalMeterProvider(meters)) observeLiveAgents();
    if (pipelines.length === 0 && registered) metrics.disable();
  }

  /** Ends a handler's reader, and forgets what it has measured. */
  endMetrics(handler: DestinationHandler): void {
    void this.#pipelines.get(handler)?.shutdown();
    this.#pipelines.delete(handler);
  }

  /** Gives back the globals that are still ours. */
  unregister(): void {
    this.setMetricHandlers([]);
    for (const undo of this.#undo.splice(0)) undo();
  }
}
