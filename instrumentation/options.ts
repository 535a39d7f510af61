// The options of `startTelemetry`: their types, their checks, and how they and the environment variables become a
// set-up.
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import type { Attributes } from "@opentelemetry/api";
import type { Sampler } from "@opentelemetry/sdk-trace";
import { EXCEPTION_SIGNAL, exceptionSignal } from "../src/telemetry/exceptions.js";
import { captureFault } from "../src/telemetry/setup/capture.js";
import { isRunName, moduleUrl } from "../src/telemetry/setup/host-policy.js";
import {
  type CaptureOptions,
  type Destination,
  isLogLevel,
  isLogLevels,
  isSwitchedOn,
  type LogLevel,
  levelsFromEnvironment,
  type PortableSetup,
  type Protocol,
  settings,
} from "../src/telemetry/setup/settings.js";
import { ignoreVariable, listVariable, variable } from "./environment/variables.js";
import { isProcessor, type Processor } from "./handlers/processor.js";
import { type Instrumentation, isInstrumentation } from "./instrumentations.js";
import { isProtocol, otlpDestinations, parseEndpoint } from "./otlp/destinations.js";
import { isHeader } from "./otlp/request-settings.js";

/** A processor that any thread or process can load. */
export interface ProcessorModule {
  /** A path from the working directory, a file URL or a package name. */
  module: string | URL;
  /** The export to use: a processor, or a class or function that makes one. Default: the default export. */
  export?: string;
  /** JSON data for that class or function. */
  options?: unknown;
}

/** What `startTelemetry` takes. An option wins over the environment variable that stands for it. */
export interface TelemetryOptions {
  /** Default: OTEL_SERVICE_NAME. */
  serviceName?: string;
  /** Make each agent type a service of its own, so that a backend can map them. Default: LYCEUM_SERVICE_PER_AGENT_TYPE. */
  servicePerAgentType?: boolean;
  /** The base URL of an OTLP receiver, or false for none. Default: the standard variables, then localhost. */
  endpoint?: string | URL | false;
  /** Default: OTEL_EXPORTER_OTLP_PROTOCOL, then `http/protobuf`. */
  protocol?: Protocol;
  /** Sent with each export to that endpoint, beside those of OTEL_EXPORTER_OTLP_HEADERS. They never go to a pool host. */
  headers?: Record<string, string>;
  /** What describes this service, beside OTEL_RESOURCE_ATTRIBUTES. */
  resourceAttributes?: Attributes;
  /** The share of new traces to record, from 0 to 1, or a sampler of the SDK. Default: OTEL_TRACES_SAMPLER, then all. */
  sampler?: number | Sampler;
  /** Instrumentations of other libraries, enabled until `shutdown`. They stay in this thread. */
  instrumentations?: (Instrumentation | Instrumentation[])[];
  /** Default: LYCEUM_LOG_LEVEL, then `info`. */
  logLevel?: LogLevel;
  /** Other levels for some scopes: `lyceum` for the framework, an agent's type, or a logger's name. */
  logLevels?: Record<string, LogLevel>;
  /** Print log records to stderr. Default: LYCEUM_LOG_CONSOLE. */
  console?: boolean;
  /** Append log records to this file, as text. Default: LYCEUM_LOG_FILE. */
  file?: string | URL | false;
  /** Write log records and spans as JSON Lines to a new folder inside this one. Default: LYCEUM_LOG_POOL. */
  pool?: string | URL | false;
  /** The name of that new folder. Default: LYCEUM_RUN, then the time and the process id. */
  run?: string;
  /** Your own log record processors. Those named by module follow agents; an object stays in this thread. */
  processors?: (string | URL | ProcessorModule | Processor)[];
  /** Loggers to bridge wherever agents run: `"console"`, or a module that exports a winston logger. */
  bridges?: (string | URL | Omit<ProcessorModule, "options">)[];
  /** Record the arguments and results of calls. Default: LYCEUM_CAPTURE. */
  capture?: boolean | CaptureOptions;
  /** Copy log records onto their spans as events, for Jaeger. Default: LYCEUM_SPAN_EVENTS. */
  spanEvents?: boolean;
}

type Rule = [expected: string, holds: (value: unknown) => boolean];

const isText = (value: unknown) => typeof value === "string" && value !== "";
const isLocation = (value: unknown) => isText(value) || (value instanceof URL && value.protocol === "file:");
const isRecord = (value: unknown): value is object => Object.prototype.toString.call(value) === "[object Object]";
const isPrimitive = (value: unknown) =>
  typeof value === "string" || typeof value === "boolean" || Number.isFinite(value);
const isAttribute = (value: unknown) => value === undefined || [value].flat().every(isPrimitive);
const SWITCH: Rule = ["true or false", (value) => typeof value === "boolean"];
const PATH: Rule = ["a path, a file URL or false", (value) => value === false || isLocation(value)];

const RULES: Record<keyof TelemetryOptions, Rule> = {
  serviceName: ["text", isText],
  servicePerAgentType: SWITCH,
  endpoint: [
    'an http or https URL such as "http://localhost:4318", or false',
    (value) => value === false || parseEndpoint(String(value)) !== undefined,
  ],
  protocol: ['"http/protobuf", "http/json" or "grpc"', isProtocol],
  headers: [
    'an object of header names and ASCII text, such as { authorization: "Bearer abc" }',
    (value) => isRecord(value) && Object.entries(value).every(isHeader),
  ],
  resourceAttributes: [
    "an object whose values are text, numbers, booleans or lists of those",
    (value) => isRecord(value) && Object.values(value).every(isAttribute),
  ],
  sampler: [
    "a number from 0 to 1, or a sampler with a shouldSample method",
    (value) =>
      typeof value === "number" ? value >= 0 && value <= 1 : typeof (value as Sampler)?.shouldSample === "function",
  ],
  instrumentations: [
    "a list of OpenTelemetry instrumentations, such as [new HttpInstrumentation()]",
    (value) => Array.isArray(value) && value.flat().every(isInstrumentation),
  ],
  logLevel: ['"debug", "info", "warn" or "error"', isLogLevel],
  logLevels: ['an object with a level for each scope, such as { lyceum: "info", Stock: "debug" }', isLogLevels],
  console: SWITCH,
  file: PATH,
  pool: PATH,
  run: ["a folder name of letters, digits, dots, dashes and underscores", isRunName],
  processors: [
    "a list of module names, { module, export, options } objects, or processors with an onEmit method",
    (value) =>
      Array.isArray(value) && value.every((item) => isProcessor(item) || isLocation(item) || isLocation(item?.module)),
  ],
  bridges: [
    'a list of "console", module names or { module, export } objects',
    (value) => Array.isArray(value) && value.every((item) => isLocation(item) || isLocation(item?.module)),
  ],
  capture: ["true, false or an object", (value) => typeof value === "boolean" || typeof value === "object"],
  spanEvents: SWITCH,
};

function check(options: TelemetryOptions): void {
  if (typeof options !== "object" || options === null) refuse('it takes an object, such as { serviceName: "shop" }');
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(RULES, name)) refuse(`it has no option "${name}"; it takes ${Object.keys(RULES).join(", ")}`);
    const [expected, holds] = RULES[name as keyof TelemetryOptions];
    if (value !== undefined && !holds(value)) refuse(`${name} must be ${expected}`);
  }
  const fault = typeof options.capture === "object" ? captureFault(options.capture) : undefined;
  if (fault) refuse(fault);
}

function refuse(fault: string): never {
  throw new TypeError(`startTelemetry: ${fault}.`);
}

/** Checks options, and settles them with the environment into data that means the same in any process. */
export function resolveOptions(options: TelemetryOptions): { setup: PortableSetup; processors: Processor[] } {
  check(options);
  if (variable("LYCEUM_LOG_LEVEL") && !levelsFromEnvironment()) {
    ignoreVariable("LYCEUM_LOG_LEVEL", "debug, info, warn or error, or a list such as info,Stock=debug");
  }
  if (variable(EXCEPTION_SIGNAL) && !exceptionSignal()) ignoreVariable(EXCEPTION_SIGNAL, "logs or logs/dup");
  const given = options.processors ?? [];
  const destinations = given.flatMap((item) => (isProcessor(item) ? [] : [moduleDestination(item)]));
  destinations.push(...(options.bridges ?? []).map(bridgeDestination));
  const logsToConsole = isSwitchedOn("LYCEUM_LOG_CONSOLE") || listVariable("OTEL_LOGS_EXPORTER")?.includes("console");
  if (options.console ?? logsToConsole) destinations.push({ kind: "console" });
  const file = options.file ?? variable("LYCEUM_LOG_FILE");
  if (file) destinations.push({ kind: "file", path: absolute(file) });
  const logFolder = options.pool ?? variable("LYCEUM_LOG_POOL");
  if (logFolder) {
    const folder = absolute(logFolder);
    destinations.push({ kind: "pool", folder, run: options.run ?? runName(folder) });
  }
  const { endpoint, protocol, headers, sampler } = options;
  if (endpoint !== false) destinations.push(...otlpDestinations({ endpoint: endpoint?.toString(), protocol, headers }));
  const described = Object.entries(options.resourceAttributes ?? {}).filter(([, value]) => value !== undefined);
  const resourceAttributes = described.length > 0 ? structuredClone(Object.fromEntries(described)) : undefined;
  const samplingRatio = typeof sampler === "number" ? sampler : undefined;

  const { serviceName, logLevel } = options;
  const logLevels = options.logLevels && { ...options.logLevels };
  const servicePerAgentType =
    options.servicePerAgentType ??
    settings.setup?.servicePerAgentType ??
    (isSwitchedOn("LYCEUM_SERVICE_PER_AGENT_TYPE") || undefined);
  const spanEvents =
    options.spanEvents ?? settings.setup?.spanEvents ?? (isSwitchedOn("LYCEUM_SPAN_EVENTS") || undefined);
  const capture = captureOptions(options.capture);
  return {
    setup: {
      version: 1,
      serviceName,
      servicePerAgentType,
      resourceAttributes,
      samplingRatio,
      logLevel,
      logLevels,
      capture,
      spanEvents,
      destinations,
    },
    processors: given.filter(isProcessor),
  };
}

function captureOptions(capture: TelemetryOptions["capture"]): CaptureOptions | undefined {
  if (capture === undefined) return settings.setup?.capture ?? (isSwitchedOn("LYCEUM_CAPTURE") ? {} : undefined);
  return typeof capture === "boolean" ? { arguments: capture, results: capture } : structuredClone(capture);
}

function moduleDestination(item: string | URL | ProcessorModule): Destination {
  const named = typeof item === "string" || item instanceof URL ? { module: item } : item;
  const name = named.module.toString();
  try {
    const options = named.options === undefined ? undefined : JSON.parse(JSON.stringify(named.options, onlyData));
    return { kind: "module", name, url: moduleUrl(name), export: named.export, options };
  } catch {
    return refuse(`the options of the processor ${name} must be JSON data, as they travel to other processes`);
  }
}

function bridgeDestination(item: string | URL | ProcessorModule): Destination {
  if (item === "console") return { kind: "console-bridge" };
  const named = typeof item === "string" || item instanceof URL ? { module: item } : item;
  const name = named.module.toString();
  return { kind: "module-bridge", name, url: moduleUrl(name), export: named.export };
}

function onlyData(_key: string, value: unknown): unknown {
  if (typeof value === "function" || value instanceof Map || value instanceof Set) throw new TypeError("not data");
  return value;
}

function absolute(path: string | URL): string {
  return path.toString().startsWith("file:") ? fileURLToPath(path) : resolve(path.toString());
}

/** The name of this run's folder inside a log folder. A run that is already open there is joined. */
function runName(folder: string): string {
  for (const open of settings.setup?.destinations ?? []) {
    if (open.kind === "pool" && open.folder === folder) return open.run;
  }
  const named = variable("LYCEUM_RUN");
  if (isRunName(named)) return named;
  if (named) ignoreVariable("LYCEUM_RUN", RULES.run[0]);
  return `${new Date().toISOString().slice(0, 19).replaceAll(":", "-")}Z-${process.pid}`;
}
