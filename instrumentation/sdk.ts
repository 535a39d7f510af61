// Runs the SDK of this thread. It opens a handler for each destination that a set-up names, closes it when none does
// any more, and flushes when the process ends. package.json binds "#telemetry-sdk" to this file, which is how the
// library starts an SDK for an agent in another thread or process.
import type { LoggerProvider } from "@opentelemetry/api-logs";
import type { Sampler } from "@opentelemetry/sdk-trace";
import { warnOfTelemetry } from "../src/telemetry/logs/log-text.js";
import {
  type AgentSetup,
  type AppliedSetup,
  type Destination,
  destinationKey,
  mergeSetups,
  type PortableSetup,
  type RunningSdk,
  SEVERITY,
  setProcessSetup,
  settings,
} from "../src/telemetry/setup/settings.js";
import { bridgeHandler } from "./bridges/portable.js";
import { isSdkDisabled } from "./environment/sdk-settings.js";
import { FanOutProcessor, type LeveledHandler } from "./fan-out-processor.js";
import type { DestinationHandler } from "./handlers/handler.js";
import { logFolderHandler } from "./handlers/log-folder.js";
import { otlpHandler } from "./handlers/otlp.js";
import { moduleHandler } from "./handlers/processor.js";
import { consoleHandler, fileHandler } from "./handlers/text.js";
import { otherSdkProvides } from "./other-sdk.js";
import { exportAtExit } from "./otlp/exit-export.js";
import { type Dropped, dropped, reportingLosses, reportingLossesNow } from "./otlp/losses.js";
import { Providers } from "./providers.js";

/** A set-up that has been applied and not yet closed: that of one `startTelemetry`, or of one agent. */
interface OpenSetup {
  setup: PortableSetup;
  /** Undefined if the set-up is for the whole process. */
  agent: AgentSetup | undefined;
  /** Handlers made from objects, which exist only in this thread. */
  local: DestinationHandler[];
  /** A sampler that is an object, and so exists only in this thread too. */
  sampler: Sampler | undefined;
}

/** What can be done with a set-up once it is applied. */
export interface SetupControls extends AppliedSetup {
  flush(): Promise<void>;
  dropped(): Dropped;
  /** Starts the metrics of its local handlers again from nothing. */
  resetMetrics(): void;
}

const DISABLED: SetupControls = {
  ready: Promise.resolve(),
  close: async () => {},
  flush: async () => {},
  dropped: () => ({ spans: 0, logs: 0, metrics: 0 }),
  resetMetrics: () => {},
};

// It outlives each SDK, so that a tracer that was taken from an earlier one still reports to the present one.
const fanOut = new FanOutProcessor();

/** Applies a set-up to the process or to one agent, starting the SDK if this is the first. */
export function applySetup(
  setup: PortableSetup,
  agent?: AgentSetup,
  local: DestinationHandler[] = [],
  sampler?: Sampler,
): SetupControls {
  if (isSdkDisabled()) return DISABLED;
  settings.sdk ??= new Sdk().start();
  return (settings.sdk as Sdk).apply(setup, agent, local, sampler);
}

function openHandler(destination: Destination): DestinationHandler {
  if (destination.kind === "otlp") return otlpHandler(destination);
  if (destination.kind === "module") return moduleHandler(destination);
  if (destination.kind === "console-bridge" || destination.kind === "module-bridge") return bridgeHandler(destination);
  if (destination.kind === "pool") return logFolderHandler(destination.folder, destination.run);
  return destination.kind === "file" ? fileHandler(destination.path) : consoleHandler();
}

/** The one SDK of a thread. It runs while any set-up is open. Set-ups with the same destination share a handler. */
class Sdk implements RunningSdk {
  readonly #providers = new Providers(fanOut);
  readonly loggerProvider: LoggerProvider = this.#providers.logs;
  readonly #openSetups = new Set<OpenSetup>();
  /** Handlers that no set-up wants any more, by the promise that settles once they are flushed and closed. */
  readonly #closingHandlers = new Map<Promise<void>, DestinationHandler[]>();
  /** Exactly the handlers that the open set-ups want, by `destinationKey`. A local handler is its own key. */
  #handlers = new Map<string | DestinationHandler, DestinationHandler>();
  /** The count of spans and records when `beforeExit` last flushed. Undefined until it has. */
  #countAtLastFlush: number | undefined;

  /** Registers the providers, and arranges for a last flush when the process ends. */
  start(): this {
    this.#providers.register();
    process.on("beforeExit", this.#beforeExit);
    process.on("exit", this.#exit);
    return this;
  }

  apply(setup: PortableSetup, agent?: AgentSetup, local: DestinationHandler[] = [], sampler?: Sampler): SetupControls {
    const opened = { setup, agent, local, sampler };
    const before = { ...dropped };
    this.#openSetups.add(opened);
    try {
      this.#reconcile();
    } catch (error) {
      void this.#remove([opened]);
      throw error;
    }
    if (otherSdkProvides("traces") && setup.destinations.some((to) => to.kind === "otlp" && to.signal === "traces")) {
      warnOfTelemetry(
        "Another OpenTelemetry SDK was started first, so spans go to its exporters, not to the endpoint given.",
      );
    }
    let closing: Promise<void> | undefined;
    return {
      ready: Promise.all([...this.#handlers.values()].map((handler) => handler.ready)).then(() => {}),
      close: () => (closing ??= this.#remove([opened])),
      flush: () => this.flush(),
      dropped: () => ({
        spans: dropped.spans - before.spans,
        logs: dropped.logs - before.logs,
        metrics: dropped.metrics - before.metrics,
      }),
      resetMetrics: () => {
        for (const handler of local) this.#providers.endMetrics(handler);
        this.#reconcile();
      },
    };
  }

  async flush(last = false): Promise<void> {
    const flushes = [...this.#handlers.values()].map((handler) => handler.flush?.(last));
    await Promise.allSettled([...flushes, ...this.#closingHandlers.keys()]);
  }

  shutdown(): Promise<void> {
    return this.#remove([...this.#openSetups]);
  }

  async #remove(setups: OpenSetup[]): Promise<void> {
    for (const opened of setups) this.#openSetups.delete(opened);
    if (settings.sdk !== this) return;
    this.#reconcile();
    if (this.#openSetups.size === 0) {
      // At once, so that a new SDK can start while this one is still sending.
      settings.sdk = undefined;
      this.#providers.unregister();
      process.off("beforeExit", this.#beforeExit);
    }
    // The handlers that stay are flushed too, since a program may exit straight after its own shutdown. An agent
    // that leaves a host does not wait for the destinations of other agents.
    const keys = setups.flatMap((opened) => opened.setup.destinations.map(destinationKey));
    const flushes = keys.map((key) => this.#handlers.get(key)?.flush?.(false));
    const ofAgents = setups.every((opened) => opened.agent);
    await Promise.allSettled(ofAgents ? [...flushes, ...this.#closingHandlers.keys()] : [this.flush()]);
    if (settings.sdk !== this && this.#closingHandlers.size === 0) process.off("exit", this.#exit);
  }

  /** Opens and closes handlers, and updates the settings, to match the open set-ups. */
  #reconcile(): void {
    const ofProcess = [...this.#openSetups].filter((opened) => !opened.agent);
    const setup = ofProcess.length > 0 ? mergeSetups(ofProcess.map((opened) => opened.setup)) : undefined;
    setProcessSetup(setup);
    const wanted = new Map<string | DestinationHandler, DestinationHandler>();
    const withLevels = (
      destinations: Destination[],
      local: DestinationHandler[],
      severity: number,
    ): LeveledHandler[] => {
      const named = destinations.map((destination) => {
        const key = destinationKey(destination);
        const handler = this.#handlers.get(key) ?? openHandler(destination);
        if (destination.kind === "otlp" && !wanted.has(key)) handler.queue?.exporter.setHeaders(destination.headers);
        this.#handlers.set(key, handler);
        wanted.set(key, handler);
        return { handler, severity: destination.level ? SEVERITY[destination.level] : severity };
      });
      for (const handler of local) wanted.set(handler, handler);
      const all = [...local.map((handler) => ({ handler, severity })), ...named];
      return all.sort((a, b) => Number(b.handler.first ?? false) - Number(a.handler.first ?? false));
    };

    const local = ofProcess.flatMap((opened) => opened.local);
    const shared = withLevels(setup?.destinations ?? [], local, settings.severity);
    const agents = [...this.#openSetups].flatMap(({ agent, setup: own }) => {
      // Metrics name no agent, so they can't be split by one, and stay with the host.
      const destinations = own.destinations.filter((to) => to.kind !== "otlp" || to.signal !== "metrics");
      return agent ? [[agent, withLevels(destinations, [], SEVERITY[own.logLevel ?? "info"])] as const] : [];
    });
    fanOut.setHandlers(shared, agents);

    this.#closeHandlers([...this.#handlers].flatMap(([key, handler]) => (wanted.has(key) ? [] : [handler])));
    this.#handlers = wanted;
    // These stay when the last set-up closes, as its spans are still waiting for export.
    if (setup?.resourceAttributes) this.#providers.describe(setup.resourceAttributes);
    if (setup?.serviceName) this.#providers.describe({ "service.name": setup.serviceName });
    const samplers = ofProcess.map((opened) => opened.sampler ?? opened.setup.samplingRatio);
    this.#providers.setSampler(samplers.findLast((sampler) => sampler !== undefined));
    this.#providers.setMetricHandlers(shared.map((each) => each.handler));
  }

  #closeHandlers(handlers: DestinationHandler[]): void {
    if (handlers.length === 0) return;
    const end = async (handler: DestinationHandler) => {
      await handler.flush?.(true);
      await handler.close?.();
      this.#providers.endMetrics(handler);
    };
    const names = handlers.flatMap((handler) => handler.place ?? []);
    const closing = reportingLosses(() => Promise.allSettled(handlers.map(end)), names);
    this.#closingHandlers.set(closing, handlers);
    void closing.then(() => this.#closingHandlers.delete(closing));
  }

  /** A flush gives the event loop work, so `beforeExit` comes again after it. Only new telemetry is flushed then. */
  readonly #beforeExit = async () => {
    if (fanOut.itemCount === this.#countAtLastFlush) return;
    // What comes during the first flush gets a second. Left to the exit, a request under way would be made twice.
    // There is no third for what comes during that one, since a flush may itself be traced.
    const countBefore = this.#countAtLastFlush === undefined ? fanOut.itemCount : undefined;
    await reportingLosses(() => this.flush(true));
    this.#countAtLastFlush = countBefore ?? fanOut.itemCount;
  };

  readonly #exit = () => {
    const handlers = [...this.#handlers.values(), ...[...this.#closingHandlers.values()].flat()];
    reportingLossesNow(() => {
      for (const handler of handlers) handler.exit?.();
      exportAtExit(handlers.flatMap((handler) => handler.queue ?? []));
    });
  };
}
