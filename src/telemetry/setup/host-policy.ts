// Decides which parts of a launcher's telemetry set-up a pool host accepts. An agent brings that set-up along, and it
// can name any URL, file or module.
import { lstatSync, realpathSync } from "node:fs";
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import { pathToFileURL } from "node:url";
import { requireFrom } from "../../packaging/native-loading.js";
import { captureFault } from "./capture.js";
import { type Destination, destinationKey, isLogLevel, isLogLevels, type PortableSetup, settings } from "./settings.js";

/** What a pool host accepts in the set-up that an agent brings. */
export interface HostPolicy {
  /** OTLP endpoints. A URL is accepted if it has the origin of one of these and lies under its path. */
  endpoints: string[];
  /** Folders inside which log files and log folders may be written. */
  folders: string[];
  /** The modules of processors and bridges, as paths or package names. */
  modules: string[];
}

const MAX_DESTINATIONS = 32;

/** Whether text can name a run: one folder, on any system. */
export function isRunName(name: unknown): name is string {
  return typeof name === "string" && /^\w[\w.-]{0,127}$/.test(name);
}

/** The URL to import for a path, file URL or package name, as seen from the working directory. */
export function moduleUrl(name: string): string {
  if (name.startsWith("file:")) return new URL(name).href;
  if (name.startsWith(".") || isAbsolute(name)) return pathToFileURL(resolve(name)).href;
  try {
    return pathToFileURL(requireFrom(resolve("index.js")).resolve(name)).href;
  } catch {
    // A package that exports only for `import` is out of sight of `require`.
    return name;
  }
}

/** A URL without the credentials or query that it may hold. */
export function publicUrl(url: string): string {
  if (!URL.canParse(url)) return "an invalid URL";
  const { protocol, host, pathname } = new URL(url);
  return `${protocol}//${host}${pathname === "/" ? "" : pathname}`;
}

/** The part of a peer's set-up that the host accepts, rebuilt field by field, and a reason for each part refused. */
export function acceptSetup(offered: PortableSetup, policy: HostPolicy): { setup: PortableSetup; refusals: string[] } {
  const setup: PortableSetup = { version: 1, destinations: [] };
  if (
    offered?.version !== 1 ||
    !Array.isArray(offered.destinations) ||
    offered.destinations.length > MAX_DESTINATIONS
  ) {
    return { setup, refusals: ["the set-up is malformed, or comes from a newer version of Lyceum"] };
  }
  const refusals = new Set<string>();
  if (isLogLevel(offered.logLevel)) setup.logLevel = offered.logLevel;
  if (isLogLevels(offered.logLevels)) setup.logLevels = offered.logLevels;
  if (offered.servicePerAgentType === true) setup.servicePerAgentType = true;
  if (offered.spanEvents === true) setup.spanEvents = true;
  const fault = offered.capture === undefined ? undefined : captureFault(offered.capture);
  if (fault) refusals.add(fault);
  else if (offered.capture) setup.capture = offered.capture;

  for (const destination of offered.destinations) {
    try {
      const accepted = ownDestination(destination) ?? acceptDestination(destination, policy);
      if (typeof accepted === "string") refusals.add(accepted);
      else
        setup.destinations.push({ ...accepted, level: isLogLevel(destination.level) ? destination.level : undefined });
    } catch {
      refusals.add("a destination is malformed");
    }
  }
  return { setup, refusals: [...refusals] };
}

/** A place that the host writes to anyway needs no permission. */
function ownDestination(offered: Destination): Destination | undefined {
  return settings.setup?.destinations.find((own) => destinationKey(own) === destinationKey(offered));
}

function acceptDestination(offered: Destination, policy: HostPolicy): Destination | string {
  switch (offered.kind) {
    case "console":
    case "console-bridge":
      return { kind: offered.kind };
    case "otlp": {
      const { signal, protocol } = offered;
      const url = new URL(offered.url);
      const known =
        ["traces", "logs", "metrics"].includes(signal) && ["http/protobuf", "http/json", "grpc"].includes(protocol);
      if (!known || !/^https?:$/.test(url.protocol)) return "an OTLP destination is malformed";
      // gRPC takes no path, so it would reach more than an endpoint with one allows.
      const reached = protocol === "grpc" ? new URL(url.origin) : url;
      if (policy.endpoints.some((allowed) => isUnder(reached, allowed))) {
        return { kind: "otlp", signal, protocol, url: url.href };
      }
      return `the endpoint ${url.origin} is not allowed; start the host with --allow-endpoint to accept it`;
    }
    case "file":
      // An allowed folder may hold scripts too, and a peer must not append to those.
      if (!/\.(log|txt)$/.test(offered.path)) return `the name of ${offered.path} must end in .log or .txt on a host`;
      return isInside(offered.path, policy.folders)
        ? { kind: "file", path: resolve(offered.path) }
        : folderRefusal(offered.path);
    case "pool": {
      const { folder, run } = offered;
      const allowed = isRunName(run) && isAbsolute(folder) && isInside(join(folder, run), policy.folders);
      return allowed ? { kind: "pool", folder: resolve(folder), run } : folderRefusal(folder);
    }
    case "module":
    case "module-bridge": {
      // What gets loaded is the host's own reading of its own list, never the peer's text.
      const name = policy.modules.find((allowed) => allowed === offered.name || moduleUrl(allowed) === offered.url);
      if (name === undefined) {
        return `the module ${offered.name} is not allowed; start the host with --allow-module to accept it`;
      }
      const exported = typeof offered.export === "string" ? offered.export : undefined;
      const own = { name, url: moduleUrl(name), export: exported };
      return offered.kind === "module"
        ? { kind: "module", ...own, options: offered.options }
        : { kind: "module-bridge", ...own };
    }
    default:
      return "a destination is of an unknown kind";
  }
}

function folderRefusal(path: string): string {
  return `${path} is not in an allowed folder; start the host with --allow-folder to accept it`;
}

function isUnder(url: URL, allowed: string): boolean {
  if (!URL.canParse(allowed)) return false;
  const base = new URL(allowed);
  // A server may decode an escaped slash, and so leave the path.
  if (url.origin !== base.origin || /%2f|%5c/i.test(url.pathname)) return false;
  return `${url.pathname}/`.startsWith(base.pathname.replace(/\/?$/, "/"));
}

function isInside(path: string, folders: string[]): boolean {
  if (!isAbsolute(path)) return false;
  const real = realPath(resolve(path));
  return folders.some((folder) => {
    const fromFolder = relative(realPath(resolve(folder)), real);
    return fromFolder !== "" && fromFolder.split(sep)[0] !== ".." && !isAbsolute(fromFolder);
  });
}

/** Follows the links in the part of a path that exists. A link to nothing throws, since writing would follow it. */
function realPath(path: string): string {
  if (lstatSync(path, { throwIfNoEntry: false }) || dirname(path) === path) return realpathSync(path);
  return join(realPath(dirname(path)), basename(path));
}
