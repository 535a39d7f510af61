// Gets an agent's class into a thread or a child process. A class can't be sent, so the parent works out which module
// exports it, and the child imports that module.
import { realpathSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { isMainThread } from "node:worker_threads";
import type { AgentClass } from "../../agent/agent.js";
import { isAgentClass, profileOf } from "../../agent/definition.js";
import { moduleUrl } from "../../modules/module-url.js";
import { importUserModule } from "../../modules/user-module.js";
import { requireFrom } from "../../packaging/native-loading.js";
import { ownDist } from "../../packaging/own-files.js";
import { locateProgram } from "../../packaging/programs.js";
import { messageOf } from "../../wire/errors.js";
import { invalid } from "../../wire/option-checks.js";

/** Where another thread or process finds a class. */
export interface ClassOrigin {
  url: string;
  name: string;
  type: string;
}

/**
 * The global that holds the URL of the module that a child is importing. It is a registered symbol, since that module
 * may use another copy of the package.
 */
const LOADING = Symbol.for("lyceum.loading");
const globals = globalThis as { [LOADING]?: string };

/** A bundle has lost its modules' places, and a minified one its classes' names. */
function adviceForBundle(): string {
  if (ownDist()) return "";
  return ' In a bundle, make the class\'s module an entry point of its own, set "static module" to the absolute path of its output file, and give the class a "static type".';
}

/** Says where a class is, or why no child could load it. */
export function locateClass(Class: AgentClass, executor: string): ClassOrigin {
  const { name } = Class;
  const problem = `${name} can't run in a ${executor}`;
  if (globals[LOADING]) {
    throw invalid(
      `${globals[LOADING]} launches an agent while it is being imported, so each child would start another. Move the launch to a module that defines no agents.`,
    );
  }
  // A bundle that lacks the child's program is refused now, and not at each restart.
  locateProgram("agent");
  if (Class.module === undefined) {
    throw invalid(
      `${problem}, which would not know where to load it from. Add "static module = import.meta.url" (in CommonJS, "__filename") to the class, and export it.${adviceForBundle()}`,
    );
  }
  const url = moduleUrl(`${name}.module`, Class.module);
  if (isMainScript(url)) {
    throw invalid(
      `${problem}: it is defined in the main script, and loading that would run the program again. Move the class to a module of its own.${adviceForBundle()}`,
    );
  }
  return { url, name, type: profileOf(Class).type };
}

function isMainScript(url: string): boolean {
  if (/\/\[(eval|stdin)\d*\]$/.test(decodeURIComponent(url))) return true;
  try {
    const [, script] = process.argv;
    // Node finds the main script as `require` would, with or without its extension.
    return (
      isMainThread && script !== undefined && requireFrom(url).resolve(script) === realpathSync(fileURLToPath(url))
    );
  } catch {
    return false;
  }
}

/** The agent classes that a module exports. */
export async function exportedClasses(url: string): Promise<AgentClass[]> {
  const exports = await importUserModule(url);
  // A CommonJS module's exports may show only under its default.
  const common = typeof exports.default === "object" ? Object.values(exports.default ?? {}) : [];
  return [...new Set([...Object.values(exports), ...common])].filter(isAgentClass);
}

/** Loads a class in a child. */
export async function loadClass({ url, name, type }: ClassOrigin): Promise<AgentClass> {
  let classes: AgentClass[];
  globals[LOADING] = url;
  try {
    classes = await exportedClasses(url);
  } catch (cause) {
    throw invalid(`The module of ${name}, ${url}, could not be loaded: ${messageOf(cause)}`, cause);
  } finally {
    delete globals[LOADING];
  }
  const named = classes.filter((Class) => Class.name === name && profileOf(Class).type === type);
  // Two minified bundles give one class different names. A type that it states is the same in both.
  const found = named.length > 0 ? named : classes.filter((Class) => name !== type && statedType(Class) === type);
  if (found.length === 1) return found[0] as AgentClass;
  if (found.length > 1) throw invalid(`${url} exports several agents named ${name}. Give each its own type.`);
  throw invalid(
    `${url} does not export the class ${name}. Export it, and give it its own "static module" if it inherits one.${adviceForBundle()}`,
  );
}

function statedType(Class: AgentClass): string | undefined {
  return Object.hasOwn(Class, "type") ? Class.type : undefined;
}
