// The library's histograms under `startTelemetry`. The SDK's histogram sorts and serializes the attributes of every
// measurement to find its series, which is a large part of a traced call. These count in a plain array for each series,
// and a metric reader collects them as a metric producer.
import type { Attributes, Histogram, HrTime, MetricOptions } from "@opentelemetry/api";
import type { CollectionResult, HistogramMetricData, MetricProducer, MetricReader } from "@opentelemetry/sdk-metrics";
import { now, spanTime } from "../../src/telemetry/clock.js";
import { SCOPE } from "../../src/telemetry/scope.js";
import { VERSION } from "../../src/version.js";
import type { Resource } from "../environment/sdk-settings.js";
import { sdkPackage } from "../packages.js";

/** The SDK's limit on the series of one metric, and the series that takes the measurements of any further ones. */
const MAX_SERIES = 2000;
const OVERFLOW: Attributes = { "otel.metric.overflow": true };
const NO_ATTRIBUTES: Attributes = Object.freeze({});

/** The measurements that have the same attributes. */
interface Series {
  attributes: Attributes;
  startTime: HrTime;
  /** One for each boundary, and a last one for what is above them all. */
  counts: number[];
  sum: number;
  min: number;
  max: number;
}

class CountedHistogram implements Histogram {
  readonly #name: string;
  readonly #options: MetricOptions;
  readonly #boundaries: number[];
  /** By the attributes as text. */
  readonly #series = new Map<string, Series>();
  /** The short cut to a series, for attributes that are frozen and so can't have changed. */
  #byObject = new WeakMap<Attributes, Series>();

  constructor(name: string, options: MetricOptions, boundaries: number[]) {
    this.#name = name;
    this.#options = options;
    this.#boundaries = boundaries;
  }

  record(value: number, attributes = NO_ATTRIBUTES): void {
    if (!(value >= 0)) return;
    const series = this.#byObject.get(attributes) ?? this.#find(attributes);
    const boundaries = this.#boundaries;
    let bucket = 0;
    while (bucket < boundaries.length && value > (boundaries[bucket] as number)) bucket++;
    (series.counts[bucket] as number)++;
    series.sum += value;
    if (value < series.min) series.min = value;
    if (value > series.max) series.max = value;
  }

  /** The metric so far, if anything was measured. With delta temporality, counting then starts again. */
  collect(temporality: HistogramMetricData["aggregationTemporality"]): HistogramMetricData[] {
    if (this.#series.size === 0) return [];
    const { AggregationTemporality, DataPointType, InstrumentType } = sdkPackage("sdk-metrics");
    const endTime = spanTime(now());
    const dataPoints = [...this.#series.values()].map(({ attributes, startTime, counts, sum, min, max }) => {
      const buckets = { boundaries: this.#boundaries, counts: [...counts] };
      const count = counts.reduce((total, each) => total + each);
      return { attributes, startTime, endTime, value: { min, max, sum, buckets, count } };
    });
    if (temporality === AggregationTemporality.DELTA) {
      this.#series.clear();
      this.#byObject = new WeakMap();
    }
    const { description = "", unit = "", valueType = 1, advice } = this.#options;
    const descriptor = { name: this.#name, type: InstrumentType.HISTOGRAM, description, unit, valueType, advice };
    return [{ descriptor, aggregationTemporality: temporality, dataPointType: DataPointType.HISTOGRAM, dataPoints }];
  }

  #find(attributes: Attributes): Series {
    const key = JSON.stringify(Object.entries(attributes).sort(([a], [b]) => (a < b ? -1 : 1)));
    const series =
      this.#series.get(key) ??
      (this.#series.size < MAX_SERIES - 1
        ? this.#add(key, attributes)
        : (this.#series.get("") ?? this.#add("", OVERFLOW)));
    if (Object.isFrozen(attributes)) this.#byObject.set(attributes, series);
    return series;
  }

  #add(key: string, attributes: Attributes): Series {
    const counts = Array.from({ length: this.#boundaries.length + 1 }, () => 0);
    const series = { attributes: { ...attributes }, startTime: spanTime(now()), counts, sum: 0, min: Infinity, max: 0 };
    this.#series.set(key, series);
    return series;
  }
}

/** The library's histograms for one reader. */
export class CountedHistograms implements MetricProducer {
  readonly #histograms = new Map<string, CountedHistogram>();

  /** `reader` gives the reader that collects these. It is asked whether it wants totals or changes. */
  constructor(
    private readonly resource: Resource,
    private readonly reader: () => MetricReader,
  ) {}

  /** The histogram of that name. The boundaries are in rising order. */
  histogram(name: string, options: MetricOptions, boundaries: number[]): Histogram {
    const histogram = this.#histograms.get(name) ?? new CountedHistogram(name, options, boundaries);
    this.#histograms.set(name, histogram);
    return histogram;
  }

  async collect(): Promise<CollectionResult> {
    const temporality = this.reader().selectAggregationTemporality(sdkPackage("sdk-metrics").InstrumentType.HISTOGRAM);
    const metrics = [...this.#histograms.values()].flatMap((histogram) => histogram.collect(temporality));
    const scopeMetrics = metrics.length > 0 ? [{ scope: { name: SCOPE, version: VERSION }, metrics }] : [];
    return { resourceMetrics: { resource: this.resource, scopeMetrics }, errors: [] };
  }
}
