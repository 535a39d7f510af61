// The meter provider that the program sees. The readers of the SDK's provider are fixed when it is made, and an
// instrument stays with the provider that made it, but destinations come and go. So each destination has a pipeline of
// its own, and the instruments of this provider pass each measurement on to the pipelines that are open now.
import type {
  BatchObservableCallback,
  Meter,
  MeterProvider,
  MetricOptions,
  Observable,
  ObservableCallback,
} from "@opentelemetry/api";
import type { MeterScope, MetricPipeline } from "./pipeline.js";

/** Registers a callback with a pipeline, and gives the way to remove it there. */
type Observer = (pipeline: MetricPipeline) => () => void;

/** The pipelines that are open, and the callbacks that each of them must have. */
class OpenPipelines {
  /** Replaced, never changed, so that an instrument sees at a glance whether it is up to date. */
  list: readonly MetricPipeline[] = [];
  readonly #removers = new Map<Observer, Map<MetricPipeline, () => void>>();

  set(pipelines: MetricPipeline[]): void {
    this.list = pipelines;
    for (const observer of [...this.#removers.keys()]) this.observe(observer);
  }

  observe(observer: Observer): void {
    const before = this.#removers.get(observer);
    this.#removers.set(observer, new Map(this.list.map((each) => [each, before?.get(each) ?? observer(each)])));
  }

  unobserve(observer: Observer): void {
    for (const remove of this.#removers.get(observer)?.values() ?? []) remove();
    this.#removers.delete(observer);
  }
}

/** One instrument of the program, as the instruments of the pipelines. Each is made when it is first needed. */
class InstrumentCopies<Instrument> {
  readonly #made = new WeakMap<MetricPipeline, Instrument>();
  #current: { of: readonly MetricPipeline[]; copies: Instrument[] } | undefined;

  constructor(
    private readonly pipelines: OpenPipelines,
    private readonly create: (pipeline: MetricPipeline) => Instrument,
  ) {}

  in(pipeline: MetricPipeline): Instrument {
    const copy = this.#made.get(pipeline) ?? this.create(pipeline);
    this.#made.set(pipeline, copy);
    return copy;
  }

  all(): Instrument[] {
    const { list } = this.pipelines;
    if (this.#current?.of !== list) this.#current = { of: list, copies: list.map((pipeline) => this.in(pipeline)) };
    return this.#current.copies;
  }
}

class FanOutObservable implements Observable {
  readonly #observers = new Map<ObservableCallback, Observer>();

  constructor(
    private readonly pipelines: OpenPipelines,
    readonly copies: InstrumentCopies<Observable>,
  ) {}

  addCallback(callback: ObservableCallback): void {
    if (this.#observers.has(callback)) return;
    const observer: Observer = (pipeline) => {
      this.copies.in(pipeline).addCallback(callback);
      return () => this.copies.in(pipeline).removeCallback(callback);
    };
    this.#observers.set(callback, observer);
    this.pipelines.observe(observer);
  }

  removeCallback(callback: ObservableCallback): void {
    const observer = this.#observers.get(callback);
    if (observer) this.pipelines.unobserve(observer);
    this.#observers.delete(callback);
  }
}

/** A callback that observes several instruments. */
interface BatchRegistration {
  callback: BatchObservableCallback;
  observables: Set<Observable>;
  observer: Observer;
}

type Adding = ReturnType<Meter["createCounter"]>;
type Recording = ReturnType<Meter["createHistogram"]>;

class FanOutMeter implements Meter {
  readonly #batches = new Set<BatchRegistration>();

  constructor(
    private readonly pipelines: OpenPipelines,
    private readonly scope: MeterScope,
  ) {}

  createCounter(name: string, options?: MetricOptions): Adding {
    return this.#adding((pipeline) => pipeline.meter(this.scope).createCounter(name, options));
  }

  createUpDownCounter(name: string, options?: MetricOptions): Adding {
    return this.#adding((pipeline) => pipeline.meter(this.scope).createUpDownCounter(name, options));
  }

  createGauge(name: string, options?: MetricOptions): Recording {
    return this.#recording((pipeline) => pipeline.meter(this.scope).createGauge(name, options));
  }

  createHistogram(name: string, options?: MetricOptions): Recording {
    return this.#recording((pipeline) => pipeline.histogram(this.scope, name, options));
  }

  createObservableCounter(name: string, options?: MetricOptions): Observable {
    return this.#observable((pipeline) => pipeline.meter(this.scope).createObservableCounter(name, options));
  }

  createObservableUpDownCounter(name: string, options?: MetricOptions): Observable {
    return this.#observable((pipeline) => pipeline.meter(this.scope).createObservableUpDownCounter(name, options));
  }

  createObservableGauge(name: string, options?: MetricOptions): Observable {
    return this.#observable((pipeline) => pipeline.meter(this.scope).createObservableGauge(name, options));
  }

  addBatchObservableCallback(callback: BatchObservableCallback, observables: Observable[]): void {
    if (this.#findBatch(callback, observables)) return;
    const observer: Observer = (pipeline) => {
      const copyOf = (observable: Observable) =>
        observable instanceof FanOutObservable ? observable.copies.in(pipeline) : observable;
      const withCopies: BatchObservableCallback = (result) =>
        callback({ observe: (observable, value, attributes) => result.observe(copyOf(observable), value, attributes) });
      const copies = observables.map(copyOf);
      pipeline.meter(this.scope).addBatchObservableCallback(withCopies, copies);
      return () => pipeline.meter(this.scope).removeBatchObservableCallback(withCopies, copies);
    };
    this.#batches.add({ callback, observables: new Set(observables), observer });
    this.pipelines.observe(observer);
  }

  removeBatchObservableCallback(callback: BatchObservableCallback, observables: Observable[]): void {
    const batch = this.#findBatch(callback, observables);
    if (!batch) return;
    this.#batches.delete(batch);
    this.pipelines.unobserve(batch.observer);
  }

  #findBatch(callback: BatchObservableCallback, observables: Observable[]): BatchRegistration | undefined {
    const isSame = (set: Set<Observable>) =>
      set.size === new Set(observables).size && observables.every((observable) => set.has(observable));
    return [...this.#batches].find((batch) => batch.callback === callback && isSame(batch.observables));
  }

  #adding(create: (pipeline: MetricPipeline) => Adding): Adding {
    const copies = new InstrumentCopies(this.pipelines, create);
    return {
      add(value, attributes, context) {
        for (const copy of copies.all()) copy.add(value, attributes, context);
      },
    };
  }

  #recording(create: (pipeline: MetricPipeline) => Recording): Recording {
    const copies = new InstrumentCopies(this.pipelines, create);
    return {
      record(value, attributes, context) {
        for (const copy of copies.all()) copy.record(value, attributes, context);
      },
    };
  }

  #observable(create: (pipeline: MetricPipeline) => Observable): Observable {
    return new FanOutObservable(this.pipelines, new InstrumentCopies(this.pipelines, create));
  }
}

export class FanOutMeterProvider implements MeterProvider {
  readonly #pipelines = new OpenPipelines();
  readonly #meters = new Map<string, Meter>();

  /** `flush` sends what is waiting. */
  constructor(private readonly flush: () => Promise<void> | undefined) {}

  getMeter(...scope: MeterScope): Meter {
    const key = JSON.stringify([scope[0], scope[1], scope[2]?.schemaUrl]);
    const meter = this.#meters.get(key) ?? new FanOutMeter(this.#pipelines, scope);
    this.#meters.set(key, meter);
    return meter;
  }

  /** From now on, measurements go to these pipelines. */
  setPipelines(pipelines: MetricPipeline[]): void {
    this.#pipelines.set(pipelines);
  }

  /** Programs call this on the global provider, as the SDK's has it. */
  async forceFlush(): Promise<void> {
    await this.flush();
  }

  /** Pipelines are closed by the set-ups that opened them. */
  shutdown(): Promise<void> {
    return this.forceFlush();
  }
}
