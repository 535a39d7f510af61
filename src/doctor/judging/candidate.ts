// A finding before it is put in order, and joined with those that say the same of other agents.
import type { Finding } from "../../wire/health/diagnosis.js";
import { count } from "./wording.js";

export interface Candidate extends Omit<Finding, "agent" | "action" | "traceId"> {
  agent?: string | undefined;
  action?: string | undefined;
  traceId?: string | undefined;
  /** Among findings of one kind and severity, the heavier comes first. It is mostly a number of calls. */
  weight: number;
  /** Findings of one kind with the same subject, such as a type, are said once. */
  subject?: string;
  /** The ids of further agents whose trouble this accounts for. */
  explains?: string[];
}

/** Causes come before what they might have caused. */
const ORDER: Finding["kind"][] = [
  "store",
  "crash",
  "blocked",
  "deadlock",
  "lost",
  "mailbox",
  "offline",
  "stuck",
  "failing",
  "slow-link",
  "slow",
  "queue",
  "timeout",
  "parked",
  "clock",
  "telemetry",
];

/** The findings, worst first. */
export function arrange(candidates: Candidate[]): Finding[] {
  const rank = ({ severity, kind }: Candidate) => (severity === "error" ? 0 : ORDER.length) + ORDER.indexOf(kind);
  const groups = new Map<unknown, { worst: Candidate; agents: Set<string | undefined> }>();
  for (const candidate of candidates.toSorted((a, b) => rank(a) - rank(b) || b.weight - a.weight)) {
    const key = candidate.subject === undefined ? candidate : `${candidate.kind} ${candidate.subject}`;
    const group = groups.get(key) ?? { worst: candidate, agents: new Set() };
    groups.set(key, group);
    group.agents.add(candidate.agent);
  }
  return [...groups.values()].map(({ worst: { kind, severity, message, advice, agent, action, traceId }, agents }) => ({
    kind,
    severity,
    message: agents.size > 1 ? `${message} The same goes for ${count(agents.size - 1, "other agent")}.` : message,
    advice,
    ...(agent !== undefined && { agent }),
    ...(action !== undefined && { action }),
    ...(traceId !== undefined && { traceId }),
  }));
}
