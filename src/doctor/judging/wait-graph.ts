// Who waits for whom, across all agents. A call waits for the calls that it made, and a queued call for its agent's
// slots, which wait for the running calls.
import type { AgentActivity, OpenRequest, OpenWork } from "../../wire/health/host-report.js";
import type { AgentSnapshot } from "../../wire/health/snapshot.js";
import { count, listed } from "./wording.js";

/** A piece of work, or without `work` the slots of an agent. */
export interface WaitNode {
  agent: AgentSnapshot;
  work?: OpenWork;
  waitsFor: WaitNode[];
  waiters: WaitNode[];
  /** Whether it has made a call that is still open, even one that its agent has not listed. */
  isCalling: boolean;
  /** For slots: how many calls wait for them that are not listed. */
  unlisted: number;
}

/** The calls that are held up by something, and the methods at which their chains begin. */
export interface HeldCalls {
  count: number;
  roots: string[];
  nodes: Set<WaitNode>;
}

const keyOf = (agent: string, id: string) => `${agent.length}:${agent}${id}`;

function link(waiter: WaitNode | undefined, awaited: WaitNode | undefined): void {
  if (!waiter || !awaited || waiter.waitsFor.includes(awaited)) return;
  waiter.waitsFor.push(awaited);
  awaited.waiters.push(waiter);
}

export class WaitGraph {
  readonly nodes: WaitNode[] = [];
  readonly #works = new Map<string, WaitNode>();
  /** The open calls to each agent, with the work that made them. */
  readonly #requestsTo = new Map<string, { request: OpenRequest; maker: WaitNode | undefined }[]>();
  readonly #callees = new Map<string, Set<string>>();

  constructor(agents: AgentSnapshot[]) {
    for (const agent of agents) if (agent.activity) this.#addWork(agent, agent.activity);
    for (const { id, activity } of agents) for (const request of activity?.awaited ?? []) this.#addRequest(id, request);
    for (const node of this.#works.values()) {
      const { source, parent } = node.work as OpenWork;
      if (source !== undefined && parent !== undefined) link(this.#works.get(keyOf(source, parent)), node);
    }
  }

  /** The calls that agents have made to this one and that are open, oldest first for each. */
  requestsTo(id: string): OpenRequest[] {
    return (this.#requestsTo.get(id) ?? []).map(({ request }) => request);
  }

  /** What waits for any of these agents. */
  heldAt(ids: string[]): HeldCalls {
    return this.#held(ids.flatMap((id) => this.#requestsTo.get(id) ?? []).flatMap(({ maker }) => maker ?? []));
  }

  /** What waits for any of these nodes. */
  heldBy(nodes: WaitNode[]): HeldCalls {
    return this.#held(nodes.flatMap(({ waiters }) => waiters));
  }

  /** An agent, and all that it waits for now, directly or not. */
  reachedFrom(id: string): Set<string> {
    const reached = new Set([id]);
    for (const each of reached) for (const callee of this.#callees.get(each) ?? []) reached.add(callee);
    return reached;
  }

  /** The nodes from which no way leads to one that could go on. */
  deadlocked(): WaitNode[] {
    const free = new Set(this.nodes.filter(({ waitsFor }) => waitsFor.length === 0));
    for (const node of free) for (const waiter of node.waiters) free.add(waiter);
    return this.nodes.filter((node) => !free.has(node));
  }

  #held(first: WaitNode[]): HeldCalls {
    const nodes = new Set(first);
    const roots = new Set<string>();
    let total = 0;
    for (const { work, waiters, unlisted } of nodes) {
      total += work ? 1 : unlisted;
      if (work && waiters.every((waiter) => !waiter.work)) roots.add(work.method);
      for (const waiter of waiters) nodes.add(waiter);
    }
    return { count: total, roots: [...roots], nodes };
  }

  #addNode(agent: AgentSnapshot, work?: OpenWork): WaitNode {
    const node = { agent, work, waitsFor: [], waiters: [], isCalling: false, unlisted: 0 };
    this.nodes.push(node);
    if (work) this.#works.set(keyOf(agent.id, work.id), node);
    return node;
  }

  #addWork(agent: AgentSnapshot, { state, calls, running, queued, maxConcurrency = Infinity }: AgentActivity): void {
    const nodes = calls.map((work) => this.#addNode(agent, work));
    const inPhase = (wanted: string) => nodes.filter(({ work }) => work?.phase === wanted);
    if (queued === 0 || (state !== "starting" && running < maxConcurrency)) return;
    const slots = this.#addNode(agent);
    const holders = inPhase(state === "starting" ? "hook" : "running");
    slots.unlisted = queued - inPhase("queued").length;
    for (const node of inPhase("queued")) link(node, slots);
    for (const node of holders) link(slots, node);
    // A holder that is not listed may be free to go on.
    if (holders.length < running) link(slots, this.#addNode(agent));
  }

  #addRequest(source: string, request: OpenRequest): void {
    const maker = request.parent === undefined ? undefined : this.#works.get(keyOf(source, request.parent));
    if (maker) maker.isCalling = true;
    link(maker, this.#works.get(keyOf(request.agent, request.id)));
    if (!this.#requestsTo.has(request.agent)) this.#requestsTo.set(request.agent, []);
    this.#requestsTo.get(request.agent)?.push({ request, maker });
    this.#callees.set(source, (this.#callees.get(source) ?? new Set()).add(request.agent));
  }
}

/** Says what is held up, after a space. It is empty if nothing is. */
export function holdsUp({ count: calls, roots }: HeldCalls): string {
  return calls === 0 ? "" : ` That holds up ${count(calls, "call")}${roots.length > 0 ? `, of ${listed(roots)}` : ""}.`;
}
