// Gives an agent that is a service of its own its own resource. A backend tells services apart by the resource alone,
// and a provider has only one. So each span and log record of such an agent gets another as it is made.
import type { ReadableSpan } from "@opentelemetry/sdk-trace";

type Resource = ReadableSpan["resource"];

/** Users choose the names, and may give each agent its own. So no more than this many resources are kept. */
const MAX_SERVICES = 1000;

/** By the process's resource and the service's name. Exporters group by the object, so it is the same each time. */
const resources = new WeakMap<Resource, Map<string, Resource>>();

/** Moves a span or a log record to a service. The rest of its resource stays the process's. */
export function assignService(item: { resource: Resource }, name: string): void {
  const shared = item.resource;
  const byName = resources.get(shared) ?? new Map<string, Resource>();
  if (!byName.has(name)) {
    if (byName.size >= MAX_SERVICES) byName.clear();
    resources.set(shared, byName.set(name, renamed(shared, name)));
  }
  item.resource = byName.get(name) as Resource;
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
  return resource;
}
