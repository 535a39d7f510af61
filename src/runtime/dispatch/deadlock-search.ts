// Searches a list of waiting calls, gathered from several agents, for a circle that can never end.
import type { ChainLink } from "../../wire/envelope.js";

/** A call that can't go on at its agent, while the calls in its chain wait for it. */
export interface Wait {
  agent: string;
  call: string;
  method: string;
  chain: ChainLink[];
  /** For a slot or the start it needs one of the calls in `on` to end. For a commit it needs all of them to. */
  what: "slot" | "start" | "commit";
  on: string[];
}

const key = (agent: string, call: string) => `${agent}\n${call}`;

/** A cycle of waits that can never end, beginning with the one to fail. The choice does not depend on their order. */
export function findDeadlock(waits: Wait[]): { victim: Wait; cycle: Wait[] } | undefined {
  // Assume that all are stuck, and drop those that could go on until none can.
  let stuck = waits;
  let blockers = new Map<string, Wait[]>();
  for (let before = -1; before !== stuck.length; ) {
    before = stuck.length;
    blockers = blockersOf(stuck);
    stuck = stuck.filter(({ agent, on, what }) => {
      const isStuck = (call: string) => blockers.has(key(agent, call));
      return what === "commit" ? on.some(isStuck) : on.length > 0 && on.every(isStuck);
    });
  }
  const ordered = stuck.toSorted((a, b) => (key(a.agent, a.call) < key(b.agent, b.call) ? 1 : -1));
  for (const victim of ordered) {
    const cycle = cycleThrough(victim, blockers);
    if (cycle) return { victim, cycle };
  }
  return undefined;
}

/** For each running call, the waits that hold it up. */
function blockersOf(waits: Wait[]): Map<string, Wait[]> {
  const blockers = new Map<string, Wait[]>();
  for (const wait of waits) {
    for (const [agent, call] of wait.chain) {
      const list = blockers.get(key(agent, call)) ?? [];
      blockers.set(key(agent, call), list);
      list.push(wait);
    }
  }
  return blockers;
}

/** The shortest way from a wait back to itself. One that only queues behind a cycle has none. */
function cycleThrough(start: Wait, blockers: Map<string, Wait[]>): Wait[] | undefined {
  const paths = new Map<Wait, Wait[]>([[start, [start]]]);
  const followed = new Set<string>();
  for (const [wait, path] of paths) {
    for (const holder of wait.on.map((call) => key(wait.agent, call))) {
      if (followed.has(holder)) continue;
      followed.add(holder);
      for (const next of blockers.get(holder) ?? []) {
        if (next === start) return path;
        if (!paths.has(next)) paths.set(next, [...path, next]);
      }
    }
  }
  return undefined;
}
