// What the viewer shows of a running namespace. The collector has no connection to NATS, so `lyceum dev` gives it a
// `LiveSource`. Every time is in milliseconds. The viewer shares these types.
import type { ActionFigures, OpenRoot, Trace, Value } from "./model.js";

/** One cause of trouble, as `lyceum doctor` words it. */
export interface LiveFinding {
  severity: "error" | "warning";
  message: string;
  advice: string;
  agent?: string;
  traceId?: string;
}

/** What the banner shows. */
export interface LiveFindings {
  namespace: string;
  findings: LiveFinding[];
  /** What the doctor could not see. */
  partial: string[];
}

/** The findings, and what the hosts can add to the pages that are drawn from traces. */
export interface LiveOverview extends LiveFindings {
  actions: ActionFigures[];
  openRoots: OpenRoot[];
  /** The types of the agents that are at fault. */
  troubles: { type: string; trouble: "failing" | "stuck" }[];
  /** Calls that have waited long, by the types of their caller and their agent. No span tells of them yet. */
  waits: LiveWait[];
}

/** A call that its caller has long been waiting for. */
export interface LiveWait {
  from: string;
  to: string;
  action: string;
  /** The id of the agent that it is for. */
  agent: string;
  /** When it was made, since the Unix epoch. */
  start: number;
  traceId?: string;
}

/** A trace as the viewer gets it: if it is unfinished, with the calls in it that are being waited for. */
export interface LiveTrace extends Trace {
  waits?: LiveWait[];
}

/** How one agent is doing. */
export interface ListedAgent {
  id: string;
  type: string;
  /** As `lyceum ps` gives it, such as `online`, `blocked` or `lost`. */
  status: string;
  /** Its machine and process id. */
  place?: string;
  running?: number;
  queued?: number;
  tasks?: number;
  mail: number;
  restarts: number;
  /** How its last run ended. */
  ending?: string;
}

/** Work that has not ended. In a list, each is followed by the calls that it waits for, one level deeper. */
export interface LiveCall {
  depth: number;
  agent: string;
  method: string;
  phase: string;
  age: number;
  traceId?: string;
}

/** Some agents, and their open calls. */
export interface LiveAgents {
  agents: ListedAgent[];
  /** Whether there are more than these. */
  truncated: boolean;
  calls: LiveCall[];
  omittedCalls: number;
}

/** An action, with a JSON Schema for each argument if it has them. */
export interface LiveAction {
  name: string;
  kind: "action" | "stream" | "task";
  description?: string;
  input?: Record<string, unknown>[];
}

/** What an agent has stored, with secrets masked. */
export interface StoredData {
  state: Value;
  schedules: { id: string; action: string; args: Value; nextAt: number; repeats?: string }[];
}

/** All that is known of one agent. */
export interface AgentDetails extends Omit<LiveAgents, "agents" | "truncated"> {
  agent: ListedAgent;
  /** Only an agent that answers can tell its actions. */
  actions?: LiveAction[];
  /** It is left out for a reader who lacks the key. */
  stored?: StoredData;
}

/** How a call from the viewer ended. Secrets in a result are masked. */
export type CallOutcome = { ms: number } & ({ result: Value; note?: string } | { error: string });

/** Reads a running namespace. */
export interface LiveSource {
  /** What a request must show to read stored data or to call an action. Without one, any local program may. */
  readonly key: string | undefined;
  overview(): Promise<LiveOverview>;
  /** The agents whose id or type holds `text`, those in trouble first. */
  agents(text: string): Promise<LiveAgents>;
  agent(id: string): Promise<AgentDetails | undefined>;
  stored(id: string): Promise<StoredData>;
  /** `args` is a list in JSON. */
  call(id: string, action: string, args: string, signal: AbortSignal): Promise<CallOutcome>;
}
