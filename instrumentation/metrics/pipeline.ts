// A metric pipeline: one of the SDK's meter providers with the one reader of a destination.
import type { Histogram, Meter, MeterOptions, MetricOptions } from "@opentelemetry/api";
import type { MeterProvider, MetricProducer, MetricReader } from "@opentelemetry/sdk-metrics";
import { SCOPE } from "../../src/telemetry/scope.js";
import type { Resource } from "../environment/sdk-settings.js";
import { sdkPackage } from "../packages.js";
import { CountedHistograms } from "./counted-histograms.js";

/** The arguments of `getMeter`. */
export type MeterScope = [name: string, version?: string, options?: MeterOptions];

export class MetricPipeline {
  readonly #provider: MeterProvider;
  readonly #counted: CountedHistograms;

  constructor(resource: Resource, createReader: (producers: MetricProducer[]) => MetricReader) {
    this.#counted = new CountedHistograms(resource, () => reader);
    const reader: MetricReader = createReader([this.#counted]);
    this.#provider = new (sdkPackage("sdk-metrics").MeterProvider)({ resource, readers: [reader] });
  }

  meter(scope: MeterScope): Meter {
    return this.#provider.getMeter(...scope);
  }

  /** The SDK's histogram, or a counted one if it is the library's. */
  histogram(scope: MeterScope, name: string, options: MetricOptions = {}): Histogram {
    const boundaries = scope[0] === SCOPE ? options.advice?.explicitBucketBoundaries : undefined;
    if (boundaries) return this.#counted.histogram(name, options, boundaries);
    return this.meter(scope).createHistogram(name, options);
  }

  async shutdown(): Promise<void> {
    await this.#provider.shutdown().catch(() => {});
  }
}
