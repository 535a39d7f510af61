// A set-up is a telemetry configuration as plain data: a level, some switches and a list of destinations. This file
// defines it, and holds the settings that are in force in this thread.
import type { LoggerProvider } from "@opentelemetry/api-logs";

/** How much a log record matters. */
export type LogLevel = "debug" | "info" | "warn" | "error";

/** OpenTelemetry's severity number of each level. */
export const SEVERITY: Readonly<Record<LogLevel, number>> = { debug: 5, info: 9, warn: 13, error: 17 };

/** Whether a value names a level. */
export function isLogLevel(value: unknown): value is LogLevel {
  return typeof value === "string" && Object.hasOwn(SEVERITY, value);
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
  | { kind: "otlp"; signal: TelemetrySignal; url: string; protocol: Protocol }
  | { kind: "console" }
  | { kind: "file"; path: string }
  // A log folder. Its kind is named after the option `pool`, and travels between processes.
  | { kind: "pool"; folder: string; run: string }
  | { kind: "module"; name: string; url: string; export?: string; options?: unknown }
);

/** A telemetry configuration as plain JSON data. Headers and keys are never in it: they stay in the environment. */
export interface PortableSetup {
  version: 1;
  serviceName?: string;
  servicePerAgentType?: boolean;
  logLevel?: LogLevel;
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
  capture: CaptureOptions | undefined;
  spanEvents: boolean;
  /** By agent id, the set-ups that agents brought to this pool host. Empty in any other process. */
  agents: Map<string, AgentSetup>;
  /** Defined while any set-up is open in this thread. */
  sdk: RunningSdk | undefined;
  /** For each copy of the library, a way to ask whose code is running. */
  trackers: (() => string | undefined)[];
}

/** The level that LYCEUM_LOG_LEVEL names, if any. */
export function levelFromEnvironment(): LogLevel | undefined {
  const named = process.env.LYCEUM_LOG_LEVEL?.trim().toLowerCase();
  const level = named === "warning" ? "warn" : named;
  return isLogLevel(level) ? level : undefined;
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
  return { setup, severity: SEVERITY[setup?.logLevel ?? levelFromEnvironment() ?? "info"], capture, spanEvents };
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
  if (destination.kind === "pool") return `pool ${JSON.stringify([destination.folder, destination.run])}`;
  return destination.kind === "file" ? `file ${destination.path}` : destination.kind;
}

/** One set-up with the destinations of all. Where they differ otherwise, the later one holds. */
export function mergeSetups(setups: PortableSetup[]): PortableSetup {
  const destinations = new Map<string, Destination>();
  const merged: PortableSetup = { version: 1, destinations: [] };
  for (const setup of setups) {
    Object.assign(merged, Object.fromEntries(Object.entries(setup).filter(([, value]) => value !== undefined)));
    for (const destination of setup.destinations) {
      // A child that also runs the parent's preload has named a run of its own, and must join the parent's.
      const key = destination.kind === "pool" ? `pool ${destination.folder}` : destinationKey(destination);
      destinations.set(key, destination);
    }
  }
  return { ...merged, destinations: [...destinations.values()] };
}
