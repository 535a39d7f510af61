// Makes a telemetry set-up follow an agent. The launcher takes a copy with `portableSetup`, and the thread, process or
// pool host that runs the agent adopts it. The SDK is loaded only then.

import { metrics } from "@opentelemetry/api";
import { loadSdk } from "../../packaging/sdk-loader.js";
import { toText } from "../logs/fields.js";
import { emitLog, otherLoggerProvider } from "../logs/log.js";
import { warnOfTelemetry } from "../logs/log-text.js";
import { tracerProvider } from "../scope.js";
import { untilExitDeadline } from "./exit-deadline.js";
import { acceptSetup, type HostPolicy } from "./host-policy.js";
import {
  type AgentSetup,
  type AppliedSetup,
  type LogLevel,
  levelsFromEnvironment,
  mergeSetups,
  type PortableSetup,
  type RunningSdk,
  SEVERITY,
  settings,
} from "./settings.js";

export type { HostPolicy, PortableSetup };

/** What the library asks of the module that starts an SDK. */
interface SdkModule {
  applySetup: RunningSdk["apply"];
}

/** The set-up for an agent launched from this process, or by the agent named. */
export function portableSetup(agentId?: string): PortableSetup | undefined {
  const shared = processSetup();
  const own = agentId === undefined ? undefined : settings.agents.get(agentId)?.setup;
  if (!shared && !own) return undefined;
  const sharedLevel = shared?.logLevel ?? levelsFromEnvironment()?.level ?? "info";
  if (!shared || !own) return JSON.parse(JSON.stringify(own ?? { ...shared, logLevel: sharedLevel }));
  // The host's destinations and the agent's each keep their own level.
  const ownLevel = own.logLevel ?? "info";
  const merged = mergeSetups([withLevel(shared, sharedLevel), withLevel(own, ownLevel)]);
  const logLevel = SEVERITY[ownLevel] < SEVERITY[sharedLevel] ? ownLevel : sharedLevel;
  return JSON.parse(JSON.stringify({ ...merged, logLevel }));
}

/** The process's set-up, with what its environment and `bridgeConsole` add, since a pool host sees neither. */
function processSetup(): PortableSetup | undefined {
  const { setup, logLevels, bridgesConsole } = settings;
  if (!setup) return undefined;
  return mergeSetups([
    setup,
    { version: 1, logLevels, destinations: bridgesConsole ? [{ kind: "console-bridge" }] : [] },
  ]);
}

function withLevel(setup: PortableSetup, level: LogLevel): PortableSetup {
  return { ...setup, destinations: setup.destinations.map((to) => ({ ...to, level: to.level ?? level })) };
}

/** Starts the parent's set-up in a child process or thread. The function returned flushes and shuts down. */
export async function adoptSetup(setup: PortableSetup | undefined): Promise<() => Promise<void>> {
  if (setup) await applyThroughSdk(setup);
  return async () => {
    await Promise.all([settings.sdk?.shutdown(), flushOtherSdk()]);
  };
}

/** Applies what a pool host accepts of a set-up to one agent, until the function returned is called. */
export async function adoptForAgent(
  setup: PortableSetup | undefined,
  agentId: string,
  policy: HostPolicy,
): Promise<() => Promise<void>> {
  // A second launch of a running id is about to be refused, and must not redirect the running agent's telemetry.
  if (setup === undefined || setup === null || settings.agents.has(agentId)) return async () => {};
  const { setup: accepted, refusals } = acceptSetup(setup, policy);
  const agent: AgentSetup = { setup: accepted };
  const forget = assign(agentId, agent);
  const applied = accepted.destinations.length > 0 ? await applyThroughSdk(accepted, agent) : undefined;
  for (const reason of refusals) emitLog("warn", `Part of the agent's telemetry is skipped: ${reason}.`, {}, agentId);
  return async () => {
    forget();
    await applied?.close();
  };
}

/** Gives an inline child its parent's set-up, until the function returned is called. */
export function inheritSetup(parentId: string, childId: string): () => void {
  const agent = settings.agents.get(parentId);
  return agent && !settings.agents.has(childId) ? assign(childId, agent) : () => {};
}

function assign(agentId: string, agent: AgentSetup): () => void {
  settings.agents.set(agentId, agent);
  return () => {
    if (settings.agents.get(agentId) === agent) settings.agents.delete(agentId);
  };
}

/** Sends what is waiting, through our SDK or the application's. It never rejects, and has a short deadline. */
export async function flushTelemetry(): Promise<void> {
  await Promise.all([settings.sdk?.flush(), flushOtherSdk()]);
}

/** Marks our own providers, which {@link flushOtherSdk} leaves to the SDK that made them. */
export const OWN_PROVIDER = Symbol.for("lyceum.telemetry.provider");

function flushOtherSdk(): Promise<void> {
  const providers = [tracerProvider(), metrics.getMeterProvider(), otherLoggerProvider()];
  const flushes = providers.map(async (provider) => {
    if (provider && !(OWN_PROVIDER in provider)) await (provider as { forceFlush?(): unknown }).forceFlush?.();
  });
  return untilExitDeadline(Promise.allSettled(flushes));
}

async function applyThroughSdk(setup: PortableSetup, agent?: AgentSetup): Promise<AppliedSetup | undefined> {
  try {
    const { applySetup } = (await loadSdk()) as SdkModule;
    const applied = applySetup(setup, agent);
    await applied.ready;
    return applied;
  } catch (error) {
    warnOfTelemetry(`Telemetry could not start, and the agent runs without it: ${toText(error)}`);
    return undefined;
  }
}
