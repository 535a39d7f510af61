// The hashes from which gateways make ids, so that every gateway derives the same ones.
import { createHash } from "node:crypto";

export function digest(...values: unknown[]): string {
  return createHash("sha256").update(JSON.stringify(values)).digest("hex").slice(0, 32);
}

/** A digest that ignores the order of keys. A client that keeps its JSON in protobuf maps may change that order. */
export function unorderedDigest(...values: unknown[]): string {
  return digest(JSON.stringify(values, sortKeys));
}

function sortKeys(_key: string, value: unknown): unknown {
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([one], [other]) => (one < other ? -1 : 1)));
}
