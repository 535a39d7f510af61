// A set-up is a telemetry configuration as plain data: a level, some switches and a list of destinations. This file
// defines it, and holds the settings that are in force in this thread.
import type { Attributes } from "@opentelemetry/api";
import type { LoggerProvider } from "@opentelemetry/api-logs";

/** How much a log record matters. */
export type LogLevel = "debug" | "info" | "warn" | "error";

/** OpenTelemetry's severity number of each level. */
export const SEVERITY: Readonly<Record<LogLevel, number>> = { debug: 5, info: 9, warn: 13, error: 17 };

/** Whether a value names a level. */
export function isLogLevel(value: unknown): value is LogLevel {
  return typeof value === "string" && Object.hasOwn(SEVERITY, value);
}

/** Levels by scope. A scope names a logger: `lyceum`, an agent's type, or the name given to `createLogger`. */
export type LogLevels = Record<string, LogLevel>;

/** Whether a value gives a level for each of some scopes. */
export function isLogLevels(value: unknown): value is LogLevels {
  const isRecord = typeof value === "object" && value !== null && !(Symbol.iterator in value);
  return isRecord && Object.values(value).every(isLogLevel);
}

/** The severity from which a scope's records count, if it has a level of its own. */
export function severityOfScope(levels: LogLevels | undefined, scope: string): number | undefined {
  return levels && Object.hasOwn(levels, scope) ? SEVERITY[levels[scope] as LogLevel] : undefined;
}

/** Which arguments and results are recorded, and what is hidden in them. */
export interface CaptureOptions {
  /** Record arguments. Default: true. */
  arguments?: boolean;
  /** Record results. Default: true. */
  results?: boolean;
  /** Only these actions, each as `Type/action` or `Type/*`. Default: all. */
  only?: string[];
  /** Never these actions, written the same way. */
  except?: string[];
  /** Keys whose values are hidden at any depth, beside the usual names of secrets. Part of a key is enough. */
  redact?: string[];
  /** The most characters kept of one value. Default: 1,024. */
  maxLength?: number;
}

/** A kind of telemetry. */
export type TelemetrySignal = "traces" | "logs" | "metrics";

/** A way to speak OTLP. */
export type Protocol = "http/protobuf" | "http/json" | "grpc";

/** One place that telemetry goes to. Paths are absolute. `level` stands in for the set-up's own. */
export type Destination = { level?: LogLevel } & (
  | { kind: "otlp"; signal: TelemetrySignal; url: string; protocol: Protocol; headers?: Record<string, string> }
  | { kind: "console" }
  | { kind: "file"; path: string }
  // A log folder. Its kind is named after the option `pool`, and travels between processes.
  | { kind: "pool"; folder: string; run: string }
  | { kind: "module"; name: string; url: string; export?: string; options?: unknown }
  // Bridges are sources of records rather than places, but they travel, open and close as destinations do.
  | { kind: "console-bridge" }
  | { kind: "module-bridge"; name: string; url: string; export?: string }
);

/** A telemetry configuration as plain JSON data. Keys are never in it, and headers only if an option gave them. */
export interface PortableSetup {
  version: 1;
  serviceName?: string;
  servicePerAgentType?: boolean;
  resourceAttributes?: Attributes;
  /** The share of new traces that is sampled. */
  samplingRatio?: number;
  logLevel?: LogLevel;
  logLevels?: LogLevels;
  capture?: CaptureOptions;
  spanEvents?: boolean;
  destinations: Destination[];
}

/** A set-up in force, until it is closed. */
export interface AppliedSetup {
  /** Settles once its modules have loaded. */
  ready: Promise<void>;
  close(): Promise<void>;
}

/** The set-up of an agent on a pool host. Its inline children share the object. */
export interface AgentSetup {
  setup: PortableSetup;
}

/** The running SDK, as instrumentation/ registers it. */
export interface RunningSdk {
  /** Gets every record of the library, also where the application's own provider holds the global. */
  loggerProvider: LoggerProvider;
  apply(setup: PortableSetup, agent?: AgentSetup): AppliedSetup;
  flush(): Promise<void>;
  shutdown(): Promise<void>;
}

/** Other copies of the package, also older ones, read and write this object. So its fields must keep their names. */
interface Settings {
  /** Everything that applies to the whole process, merged. */
  setup: PortableSetup | undefined;
  /** The severity from which the process records. */
  severity: number;
  /** The scopes that have another level than that. */
  logLevels: LogLevels | undefined;
  capture: CaptureOptions | undefined;
  spanEvents: boolean;
  /** By agent id, the set-ups that agents brought to this pool host. Empty in any other process. */
  agents: Map<string, AgentSetup>;
  /** Defined while any set-up is open in this thread. */
  sdk: RunningSdk | undefined;
  /** Whether `bridgeConsole` holds the global console, which launched agents then bridge too. */
  bridgesConsole?: boolean;
  /** For each copy of the library, a way to ask whose code is running. */
  trackers: (() => string | undefined)[];
}

/** What LYCEUM_LOG_LEVEL says, as in `warn,Stock=debug`. Undefined if it is unset, or if any part of it is malformed. */
export function levelsFromEnvironment(): { level?: LogLevel; scopes?: LogLevels } | undefined {
  const named: { level?: LogLevel; scopes?: LogLevels } = {};
  for (const part of (process.env.LYCEUM_LOG_LEVEL ?? "").split(",")) {
    const at = part.lastIndexOf("=");
    const word = part
      .slice(at + 1)
      .trim()
      .toLowerCase();
    const level = word === "warning" ? "warn" : word;
    if (!isLogLevel(level)) return undefined;
    if (at < 0) named.level = level;
    else named.scopes = { ...named.scopes, [part.slice(0, at).trim()]: level };
  }
  return named;
}

const KEY = Symbol.for("lyceum.telemetry.settings.1");
const holder = globalThis as { [KEY]?: Settings };
holder[KEY] ??= { ...settingsFrom(undefined), agents: new Map(), sdk: undefined, trackers: [] };

/** What is in force. It is global, as `lyceum run` and the program may each load their own copy of the package. */
export const settings: Settings = holder[KEY];

/** Makes a set-up the one of the whole process. */
export function setProcessSetup(setup: PortableSetup | undefined): void {
  Object.assign(settings, settingsFrom(setup));
}

/** The variables count without a set-up too, so that they work under the application's own SDK. */
function settingsFrom(setup: PortableSetup | undefined) {
  const capture = setup?.capture ?? (isSwitchedOn("LYCEUM_CAPTURE") ? {} : undefined);
  const spanEvents = setup?.spanEvents ?? isSwitchedOn("LYCEUM_SPAN_EVENTS");
  const named = levelsFromEnvironment();
  const severity = SEVERITY[setup?.logLevel ?? named?.level ?? "info"];
  return { setup, severity, logLevels: addUp(named?.scopes, setup?.logLevels), capture, spanEvents };
}

/** Whether an environment variable says `true`. */
export function isSwitchedOn(variable: string): boolean {
  return /^(true|1)$/i.test(process.env[variable]?.trim() ?? "");
}

/** The set-up that an agent brought to this host, if it did. */
export function agentSetup(agentId: string | undefined): AgentSetup | undefined {
  return agentId === undefined || settings.agents.size === 0 ? undefined : settings.agents.get(agentId);
}

/** Lets telemetry ask which agent's code is running, for spans and other loggers' records that don't say. */
export function trackAgents(tracker: () => string | undefined): void {
  settings.trackers.push(tracker);
}

/** The agent whose code is running, if that is known. */
export function runningAgent(): string | undefined {
  for (const tracker of settings.trackers) {
    const id = tracker();
    if (id !== undefined) return id;
  }
  return undefined;
}

/** Equal for two destinations that are the same place. */
export function destinationKey({ level: _level, ...destination }: Destination): string {
  if (destination.kind === "otlp") return `otlp ${destination.signal} ${destination.url}`;
  if (destination.kind === "module")
    return `module ${JSON.stringify([destination.url, destination.export, destination.options])}`;
  if (destination.kind === "module-bridge") return `bridge ${JSON.stringify([destination.url, destination.export])}`;
  if (destination.kind === "pool") return `pool ${JSON.stringify([destination.folder, destination.run])}`;
  return destination.kind === "file" ? `file ${destination.path}` : destination.kind;
}

/** One set-up with the destinations of all. Where they differ otherwise, the later one holds. Resource attributes and headers add up. */
export function mergeSetups(setups: PortableSetup[]): PortableSetup {
  const destinations = new Map<string, Destination>();
  const merged: PortableSetup = { version: 1, destinations: [] };
  for (const setup of setups) {
    const logLevels = addUp(merged.logLevels, setup.logLevels);
    const resourceAttributes = addUp(merged.resourceAttributes, setup.resourceAttributes);
    const fields = Object.entries({ ...setup, logLevels, resourceAttributes });
    Object.assign(merged, Object.fromEntries(fields.filter(([, value]) => value !== undefined)));
    for (const destination of setup.destinations) {
      // A child that also runs the parent's preload has named a run of its own, and must join the parent's.
      const key = destination.kind === "pool" ? `pool ${destination.folder}` : destinationKey(destination);
      const headers = addUp(headersOf(destinations.get(key)), headersOf(destination));
      destinations.set(key, { ...destination, ...(headers && { headers }) });
    }
  }
  return { ...merged, destinations: [...destinations.values()] };
}

/** A set-up that may go to another machine: one without headers, since those hold credentials. */
export function withoutHeaders(setup: PortableSetup): PortableSetup {
  const destinations = setup.destinations.map((to) => {
    if (to.kind !== "otlp") return to;
    const { headers: _headers, ...rest } = to;
    return rest;
  });
  return { ...setup, destinations };
}

function headersOf(destination: Destination | undefined): Record<string, string> | undefined {
  return destination?.kind === "otlp" ? destination.headers : undefined;
}

function addUp<Fields extends object>(earlier: Fields | undefined, later: Fields | undefined): Fields | undefined {
  return earlier && later ? { ...earlier, ...later } : (earlier ?? later);
}
