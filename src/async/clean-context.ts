// Runs code apart from whatever happened to lead to it. Node passes the store of every AsyncLocalStorage on to each
// callback, so a call would otherwise see the request in which the socket was opened, and what earlier calls entered.
import { AsyncResource } from "node:async_hooks";

const newResource = () => new AsyncResource("lyceum", { requireManualDestroy: true });

/** No user code ever runs directly in it, so it stays empty. */
const root = newResource();

// This module may itself be loaded inside a request, and Node has no public way to leave all stores. These are the
// keys under which it keeps them, before and since version 24. A runtime without them keeps the context of the import.
for (const key of Object.getOwnPropertySymbols(root)) {
  if (key.description === "kResourceStore" || key.description === "context_frame") Reflect.set(root, key, undefined);
}

/**
 * Runs `work` with every AsyncLocalStorage empty. Each use gets a resource of its own, since before Node 24
 * `enterWith` writes to the resource.
 */
export function inCleanContext<T>(work: () => T): T {
  return root.runInAsyncScope(newResource).runInAsyncScope(work);
}
