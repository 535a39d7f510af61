// Orders spans as a tree, and has the small functions on spans that the other steps of assembly share.
import type { TraceSpan, Value } from "../model.js";

/** An attribute, if it is text. */
export function textOf({ attributes }: { attributes: Record<string, Value> }, key: string): string | undefined {
  const value = attributes[key];
  return typeof value === "string" ? value : undefined;
}

/** When a span ended. */
export function endOf(span: TraceSpan): number {
  return span.start + span.duration;
}

/** Items grouped by a key, each group in the order given. */
export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

/** Orders spans depth first and sets their depths, without recursion: a chain may be as deep as the trace is large. */
export function arrange(spans: TraceSpan[]): TraceSpan[] {
  const sorted = spans.toSorted((a, b) => a.start - b.start || b.duration - a.duration || (a.id < b.id ? -1 : 1));
  const children = groupBy(sorted, (span) => span.parentId);
  const placed = new Set<TraceSpan>();
  // A span that no root reaches is in a cycle of parents. The cycle is cut by making its earliest span a root.
  for (const root of [...(children.get(undefined) ?? []), ...sorted]) {
    if (placed.has(root)) continue;
    root.parentId = undefined;
    root.depth = 0;
    for (const stack = [root]; stack.length > 0; ) {
      const span = stack.pop() as TraceSpan;
      placed.add(span);
      for (const child of children.get(span.id)?.toReversed() ?? []) {
        if (placed.has(child)) continue;
        child.depth = span.depth + 1;
        stack.push(child);
      }
    }
  }
  return [...placed];
}
