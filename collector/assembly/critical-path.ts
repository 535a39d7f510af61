// Finds the critical path of a trace.
import type { TraceSpan } from "../model.js";
import { endOf, groupBy } from "./tree.js";

/**
 * Marks the work that decided how long each root took. Walking back from a span's end, the child that ended last is
 * what the span was waiting for; before that child began, the same holds again; the gaps are the span's own.
 */
export function markCriticalPath(spans: TraceSpan[], round: (ms: number) => number): void {
  // Nobody waits for a one-way message to be handled.
  const children = groupBy(spans, (span) => (span.kind === "consumer" && span.depth > 0 ? "" : span.parentId));
  const stack = (children.get(undefined) ?? []).map((span) => ({ span, from: span.start, to: endOf(span) }));
  for (let next = stack.pop(); next; next = stack.pop()) {
    const { span, from, to } = next;
    const own = (start: number, end: number) => {
      if (round(end) > round(start)) span.critical.push([round(start), round(end)]);
    };
    let cursor = to;
    for (const child of children.get(span.id)?.sort((a, b) => endOf(b) - endOf(a)) ?? []) {
      const [start, end] = [Math.max(child.start, from), Math.min(endOf(child), to)];
      if (round(end) > round(cursor) || start >= end) continue;
      own(end, cursor);
      stack.push({ span: child, from: start, to: end });
      cursor = start;
    }
    own(from, cursor);
    span.critical.reverse();
  }
}
