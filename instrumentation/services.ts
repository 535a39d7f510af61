// Gives an agent that is a service of its own its own resource. A backend tells services apart by the resource alone,
// and a provider has only one. So each span and log record of such an agent gets another as it is made.
import { type Context, trace } from "@opentelemetry/api";
import type { ReadableSpan } from "@opentelemetry/sdk-trace";
import { serviceOf } from "../src/telemetry/live-agents.js";

type Resource = ReadableSpan["resource"];

/** Users choose the names, and may give each agent its own. So no more than this many resources are kept. */
const MAX_SERVICES = 1000;

/** By the process's resource and the service's name. Exporters group by the object, so it is the same each time. */
const resources = new WeakMap<Resource, Map<string, Resource>>();
const renamedResources = new WeakSet<Resource>();

/**
 * Moves a span or a log record to the service of the agent whose work it is. Work that is no agent's by itself, such as
 * a launch, belongs to the service of the span that it is part of.
 */
export function assignService(item: { resource: Resource }, agentId: string | undefined, parent: Context | undefined) {
  if (agentId === undefined) {
    const outer = (parent && (trace.getSpan(parent) as Partial<ReadableSpan> | undefined))?.resource;
    if (outer && renamedResources.has(outer)) item.resource = outer;
    return;
  }
  const name = serviceOf(agentId);
  if (name !== undefined) item.resource = resourceOf(item.resource, name);
}

function resourceOf(shared: Resource, name: string): Resource {
  const byName = resources.get(shared) ?? new Map<string, Resource>();
  if (!byName.has(name)) {
    if (byName.size >= MAX_SERVICES) byName.clear();
    resources.set(shared, byName.set(name, renamed(shared, name)));
  }
  return byName.get(name) as Resource;
}

/** It reads the process's attributes at each use, since a later `startTelemetry` may add to those. */
function renamed(shared: Resource, name: string): Resource {
  const resource: Resource = {
    get attributes() {
      return { ...shared.attributes, "service.name": name };
    },
    getRawAttributes: () => Object.entries(resource.attributes),
    merge: (other) => shared.merge(resource).merge(other),
  };
  renamedResources.add(resource);
  return resource;
}
