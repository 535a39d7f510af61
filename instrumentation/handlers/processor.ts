// The handlers for a user's own log processors, given as objects or named by module.
import { fileURLToPath } from "node:url";
import type { Context } from "@opentelemetry/api";
import type { SdkLogRecord } from "@opentelemetry/sdk-logs";
import type { ReadableSpan } from "@opentelemetry/sdk-trace";
import { importUrl, requireFrom } from "../../src/packaging/native-loading.js";
import { thisFile } from "../../src/packaging/own-files.js";
import { warnOfTelemetry } from "../../src/telemetry/logs/log-text.js";
import { untilExitDeadline } from "../../src/telemetry/setup/exit-deadline.js";
import type { Destination, TelemetrySignal } from "../../src/telemetry/setup/settings.js";
import { countLoss, describeFailure } from "../otlp/losses.js";
import type { DestinationHandler } from "./handler.js";

/** A log handler: an OpenTelemetry log record processor, of which only `onEmit` is needed. */
export interface Processor {
  onEmit(record: SdkLogRecord, context?: Context): unknown;
  /** If present, it gets finished spans too. */
  onEnd?(span: ReadableSpan): unknown;
  forceFlush?(): unknown;
  shutdown?(): unknown;
}

type ModuleDestination = Extract<Destination, { kind: "module" }>;

const MAX_WAITING = 10_000;

/** Whether a value is a processor. */
export function isProcessor(value: unknown): value is Processor {
  return typeof (value as Processor | undefined)?.onEmit === "function";
}

/** Runs a user's processor so that nothing it throws, rejects with or waits for reaches a call. */
export function processorHandler(processor: Processor, place = "a processor"): DestinationHandler {
  const guarded = (signal: TelemetrySignal, step: () => unknown) => {
    const lose = (error: unknown) => countLoss(place, signal, 1, `it threw: ${describeFailure(error)}`);
    try {
      const result = step();
      if (result instanceof Promise) result.catch(lose);
    } catch (error) {
      lose(error);
    }
  };
  const callWithDeadline = (method: "forceFlush" | "shutdown") => {
    const warn = (error: unknown) => warnOfTelemetry(`${method} of ${place} failed: ${describeFailure(error)}`);
    return untilExitDeadline((async () => processor[method]?.())().catch(warn));
  };
  return {
    place,
    first: true,
    log: (record, context) => guarded("logs", () => processor.onEmit(record, context)),
    span: processor.onEnd && ((span) => guarded("traces", () => processor.onEnd?.(span))),
    flush: () => callWithDeadline("forceFlush"),
    close: () => callWithDeadline("shutdown"),
  };
}

/** Loads a processor from its module. What arrives while it loads is held for it. */
export function moduleHandler(destination: ModuleDestination): DestinationHandler {
  const place = `the processor ${destination.name}`;
  const failed = (reason: string): DestinationHandler => ({ log: () => countLoss(place, "logs", 1, reason) });
  const loaded = load(destination);
  if (isProcessor(loaded)) return processorHandler(loaded, place);

  let handler: DestinationHandler | undefined;
  const waiting: ((handler: DestinationHandler) => void)[] = [];
  const whenLoaded = (signal: TelemetrySignal, step: (handler: DestinationHandler) => void) => {
    if (handler) step(handler);
    else if (waiting.length < MAX_WAITING) waiting.push(step);
    else countLoss(place, signal, 1, "it is still loading");
  };
  const settled = loaded
    .then((processor) => processorHandler(processor, place))
    .catch((error) => {
      const reason = `it failed to load: ${describeFailure(error)}`;
      countLoss(place, "logs", 0, reason);
      return failed(reason);
    })
    .then((opened) => {
      handler = opened;
      for (const step of waiting.splice(0)) step(opened);
    });
  const loading = () => untilExitDeadline(settled);
  return {
    place,
    first: true,
    ready: loading(),
    log: (record, context) => whenLoaded("logs", (opened) => opened.log?.(record, context)),
    span: (span) => whenLoaded("traces", (opened) => opened.span?.(span)),
    flush: (last) => loading().then(() => handler?.flush?.(last)),
    close: () => handler?.close?.(),
  };
}

/** A module's exports. It loads at once where Node can, so that no record is written before it is there. */
export function loadModule(url: string): Record<string, unknown> | Promise<Record<string, unknown>> {
  try {
    return requireFrom(thisFile())(url.startsWith("file:") ? fileURLToPath(url) : url);
  } catch {
    return importUrl(url);
  }
}

function load(destination: ModuleDestination): Processor | Promise<Processor> {
  const exports = loadModule(destination.url);
  if (exports instanceof Promise) return exports.then((imported) => build(imported, destination));
  try {
    return build(exports, destination);
  } catch (error) {
    return Promise.reject(error);
  }
}

function build(exports: Record<string, unknown>, destination: ModuleDestination): Processor | Promise<Processor> {
  const { export: name, options } = destination;
  const checked = (value: unknown) => {
    if (isProcessor(value)) return value;
    throw new Error(
      `its ${name ?? "default"} export must be an object with onEmit, or a class or function that makes one`,
    );
  };
  if (name !== undefined && !Object.hasOwn(exports, name)) throw new Error(`it has no export "${name}"`);
  const found = name === undefined ? (exports.default ?? exports) : exports[name];
  if (typeof found !== "function") return checked(found);
  const isClass = isProcessor(found.prototype) || /^class\b/.test(Function.prototype.toString.call(found));
  const made = isClass ? Reflect.construct(found, [options]) : found(options);
  return made instanceof Promise ? made.then(checked) : checked(made);
}
