import type { LoggerProvider } from "@opentelemetry/api-logs";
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
import { isSdkDisabled } from "./environment.js";
import type { Handler } from "./handlers/handler.js";
import { otlpHandler } from "./handlers/otlp.js";
import { poolHandler } from "./handlers/pool.js";
import { moduleHandler } from "./handlers/processor.js";
import { consoleHandler, fileHandler } from "./handlers/text.js";
import { exportAtExit } from "./otlp/last-export.js";
import { type Dropped, dropped, reportingLosses, reportingLossesNow } from "./otlp/losses.js";
import { hostProvides, Providers } from "./providers.js";
import { type Route, Router } from "./router.js";

/** One `startTelemetry`, or the set-up of one agent. `local` are handlers that exist only in this thread. */
interface Layer {
  setup: PortableSetup;
  agent: AgentSetup | undefined;
  local: Handler[];
}

/** A layer in force. */
export interface AppliedLayer extends AppliedSetup {
  flush(): Promise<void>;
  dropped(): Dropped;
  /** Starts the metrics again from nothing. */
  resetMetrics(): void;
}

const DISABLED: AppliedLayer = {
  ready: Promise.resolve(),
  close: async () => {},
  flush: async () => {},
  dropped: () => ({ spans: 0, logs: 0, metrics: 0 }),
  resetMetrics: () => {},
};

// It outlives each SDK, so that a tracer that was taken from an earlier one still reports to the present one.
const router = new Router();

/** Applies a set-up to the process or to one agent, starting the SDK if this is the first. */
export function applySetup(setup: PortableSetup, agent?: AgentSetup, local: Handler[] = []): AppliedLayer {
  if (isSdkDisabled()) return DISABLED;
  settings.sdk ??= new Sdk();
  return (settings.sdk as Sdk).apply(setup, agent, local);
}

function open(destination: Destination): Handler {
  if (destination.kind === "otlp") return otlpHandler(destination);
  if (destination.kind === "module") return moduleHandler(destination);
  if (destination.kind === "pool") return poolHandler(destination.folder, destination.run);
  return destination.kind === "file" ? fileHandler(destination.path) : consoleHandler();
}

/** The one SDK of a thread. It lives while any layer does, and layers that name the same place share its handler. */
class Sdk implements RunningSdk {
  readonly #providers = new Providers(router);
  readonly loggerProvider: LoggerProvider = this.#providers.logs;
  readonly #layers = new Set<Layer>();
  readonly #retiring = new Map<Promise<void>, Handler[]>();
  #handlers = new Map<string | Handler, Handler>();
  #reading: Handler[] = [];
  #passedAtLastFlush = -1;

  constructor() {
    process.on("beforeExit", this.#beforeExit);
    process.on("exit", this.#exit);
  }

  apply(setup: PortableSetup, agent?: AgentSetup, local: Handler[] = []): AppliedLayer {
    const layer = { setup, agent, local };
    const before = { ...dropped };
    this.#layers.add(layer);
    try {
      this.#reconcile();
    } catch (error) {
      void this.#remove([layer]);
      throw error;
    }
    if (hostProvides("traces") && setup.destinations.some((to) => to.kind === "otlp" && to.signal === "traces")) {
      warnOfTelemetry(
        "Another OpenTelemetry SDK was started first, so spans go to its exporters, not to the endpoint given.",
      );
    }
    let closing: Promise<void> | undefined;
    return {
      ready: Promise.all([...this.#handlers.values()].map((handler) => handler.ready)).then(() => {}),
      close: () => (closing ??= this.#remove([layer])),
      flush: () => this.flush(),
      dropped: () => ({
        spans: dropped.spans - before.spans,
        logs: dropped.logs - before.logs,
        metrics: dropped.metrics - before.metrics,
      }),
      resetMetrics: () => this.#readMetrics(this.#reading),
    };
  }

  async flush(last = false): Promise<void> {
    const flushes = [...this.#handlers.values()].map((handler) => handler.flush?.(last));
    await Promise.allSettled([...flushes, ...this.#retiring.keys()]);
  }

  shutdown(): Promise<void> {
    return this.#remove([...this.#layers]);
  }

  async #remove(layers: Layer[]): Promise<void> {
    for (const layer of layers) this.#layers.delete(layer);
    if (settings.sdk !== this) return;
    this.#reconcile();
    if (this.#layers.size === 0) {
      // At once, so that a new SDK can start while this one is still sending.
      settings.sdk = undefined;
      this.#providers.unregister();
      process.off("beforeExit", this.#beforeExit);
    }
    // The handlers that stay are flushed too, since a program may exit straight after its own shutdown. An agent
    // that leaves a host does not wait for the destinations of other agents.
    const keys = layers.flatMap((layer) => layer.setup.destinations.map(destinationKey));
    const flushes = keys.map((key) => this.#handlers.get(key)?.flush?.(false));
    const ofAgents = layers.every((layer) => layer.agent);
    await Promise.allSettled(ofAgents ? [...flushes, ...this.#retiring.keys()] : [this.flush()]);
    if (settings.sdk !== this && this.#retiring.size === 0) process.off("exit", this.#exit);
  }

  /** Brings handlers, routes and settings into line with the layers. */
  #reconcile(): void {
    const ofProcess = [...this.#layers].filter((layer) => !layer.agent);
    const setup = ofProcess.length > 0 ? mergeSetups(ofProcess.map((layer) => layer.setup)) : undefined;
    setProcessSetup(setup);
    const wanted = new Map<string | Handler, Handler>();
    const routes = (destinations: Destination[], local: Handler[], severity: number): Route[] => {
      const named = destinations.map((destination) => {
        const key = destinationKey(destination);
        const handler = this.#handlers.get(key) ?? open(destination);
        this.#handlers.set(key, handler);
        wanted.set(key, handler);
        return { handler, severity: destination.level ? SEVERITY[destination.level] : severity };
      });
      for (const handler of local) wanted.set(handler, handler);
      const all = [...local.map((handler) => ({ handler, severity })), ...named];
      return all.sort((a, b) => Number(b.handler.first ?? false) - Number(a.handler.first ?? false));
    };

    const local = ofProcess.flatMap((layer) => layer.local);
    const shared = routes(setup?.destinations ?? [], local, settings.severity);
    const agents = [...this.#layers].flatMap(({ agent, setup: own }) => {
      // Metrics name no agent, so they can't be split by one, and stay with the host.
      const destinations = own.destinations.filter((to) => to.kind !== "otlp" || to.signal !== "metrics");
      return agent ? [[agent, routes(destinations, [], SEVERITY[own.logLevel ?? "info"])] as const] : [];
    });
    router.shared = shared;
    router.agents.clear();
    for (const [agent, own] of agents)
      router.agents.set(
        agent,
        own.map((route) => atLeastShared(route, shared)),
      );

    this.#retire([...this.#handlers].flatMap(([key, handler]) => (wanted.has(key) ? [] : [handler])));
    this.#handlers = wanted;
    // The name stays when the last layer goes, as its spans are still waiting for export.
    if (setup?.serviceName) this.#providers.nameService(setup.serviceName);
    const reading = shared.map((route) => route.handler).filter((handler) => handler.reader);
    if (reading.some((handler) => !this.#reading.includes(handler))) this.#readMetrics(reading);
    this.#reading = reading;
  }

  #readMetrics(handlers: Handler[]): void {
    this.#providers.readMetrics(handlers.map((handler) => () => handler.reader?.()));
  }

  #retire(handlers: Handler[]): void {
    if (handlers.length === 0) return;
    const end = async (handler: Handler) => {
      await handler.flush?.(true);
      await handler.close?.();
    };
    const places = handlers.flatMap((handler) => handler.place ?? []);
    const retiring = reportingLosses(() => Promise.allSettled(handlers.map(end)), places);
    this.#retiring.set(retiring, handlers);
    void retiring.then(() => this.#retiring.delete(retiring));
  }

  /** The flush gives the event loop work, after which the event comes again; only new telemetry needs another. */
  readonly #beforeExit = async () => {
    if (router.passed === this.#passedAtLastFlush) return;
    await reportingLosses(() => this.flush(true));
    this.#passedAtLastFlush = router.passed;
  };

  readonly #exit = () => {
    const handlers = [...this.#handlers.values(), ...[...this.#retiring.values()].flat()];
    reportingLossesNow(() => {
      for (const handler of handlers) handler.exit?.();
      exportAtExit(handlers.flatMap((handler) => handler.batches ?? []));
    });
  };
}

/** An agent that names one of the host's own destinations can add detail to it, but not take any away. */
function atLeastShared(route: Route, shared: Route[]): Route {
  const severity = shared.find(({ handler }) => handler === route.handler)?.severity ?? route.severity;
  return { handler: route.handler, severity: Math.min(severity, route.severity) };
}
