// Pairs the caller's span of each call with the agent's, and works out where the call's time went.
import { isColdStart } from "../layout/rows.js";
import type { TraceSpan } from "../model.js";
import { endOf } from "./tree.js";

/** The errors with which a caller stops waiting although no reply came. */
const UNANSWERED = new Set(["TIMEOUT", "CANCELLED", "AGENT_LOST", "UNAVAILABLE", "CLOSED", "AGENT_TERMINATED"]);

/** Each caller's span with a span that served it. A durable call may have been served more than once. */
export function pairs(spans: TraceSpan[]): [caller: TraceSpan, server: TraceSpan][] {
  const byId = new Map(spans.map((span) => [span.id, span]));
  return spans.flatMap((server) => {
    const caller = byId.get(server.parentId ?? "");
    const paired =
      (caller?.kind === "client" && server.kind === "server") ||
      (caller?.kind === "producer" && server.kind === "consumer");
    return paired ? [[caller, server]] : [];
  });
}

/** Whether the caller's span ended because of this server's reply, and so after the server's span. */
export function answered(caller: TraceSpan, server: TraceSpan): boolean {
  if (caller.kind !== "client" || server.duration > caller.duration) return false;
  // A stream's reader may stop before its writer does, and a call that is handed over is answered by a later run.
  const marked = (key: string) => key in caller.attributes || key in server.attributes;
  if (marked("lyceum.stream.items") || marked("lyceum.call.handed_over")) return false;
  if (caller.status === "error") return server.status === "error" && !UNANSWERED.has(caller.error?.type ?? "");
  return caller.status === "ok" && server.status === "ok";
}

/** The time that a served call says it waited: in the mailbox, behind `maxConcurrency`, or for its state to be stored. */
export function waited(server: TraceSpan, where: "mailbox" | "queue" | "commit"): number {
  const key = `lyceum.call.${where}_ms`;
  const value = server.attributes[key];
  return typeof value === "number" && value > 0 ? value : 0;
}

/**
 * Splits the time of each call into transit, mailbox, queue, action and commit. Of several attempts, the last counts.
 * A cold start is taken out of the part in which the call waited for it.
 */
export function timeCalls(spans: TraceSpan[], round: (ms: number) => number): void {
  const coldStarts = new Map(spans.filter(isColdStart).map((span) => [span.parentId, span]));
  for (const [caller, server] of pairs(spans)) {
    const before = Math.max(0, server.start - caller.start);
    const after = answered(caller, server) ? Math.max(0, endOf(caller) - endOf(server)) : 0;
    const mailbox = Math.min(waited(server, "mailbox"), before);
    const queue = Math.min(waited(server, "queue"), server.duration);
    const commit = Math.min(waited(server, "commit"), server.duration - queue);
    const cold = coldStarts.get(caller.id);
    const starting = (from: number, to: number) =>
      cold ? Math.max(0, Math.min(to, endOf(cold)) - Math.max(from, cold.start)) : 0;
    const inTransit = starting(server.start - before, server.start - mailbox);
    const inMailbox = starting(server.start - mailbox, server.start);
    const inQueue = starting(server.start, server.start + queue);
    caller.call = {
      serverId: server.id,
      transit: round(before - mailbox + after - inTransit),
      ...(cold && { start: round(inTransit + inMailbox + inQueue) }),
      mailbox: round(mailbox - inMailbox),
      queue: round(queue - inQueue),
      action: round(server.duration - queue - commit),
      commit: round(commit),
    };
  }
}
