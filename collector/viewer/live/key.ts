// The key that lets this page read stored data and call actions. It comes in the link that `lyceum dev` prints.
import { place, remember } from "../view.js";

/** Keeps the key that is in the address, if there is one, and takes it out, so that a copied link does not hold it. */
export function takeKey(): void {
  const { params } = place();
  const key = params.get("key");
  if (key === null) return;
  if (/^\w+$/.test(key)) localStorage.setItem("key", key);
  params.delete("key");
  remember(params);
}

/** The header that every request for live data needs. */
export function keyHeader(): Record<string, string> {
  return { "x-lyceum-key": localStorage.getItem("key") ?? "none" };
}
