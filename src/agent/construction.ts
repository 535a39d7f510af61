// Records the loops, timers and events that an agent's constructor makes. One that is kept in a private field can't be
// found on the instance and would never run, so the launch compares the two and refuses it.
import { processWide } from "../packaging/process-wide.js";

/** What has been made while a constructor runs. */
interface Construction {
  agents: number;
  members: object[];
}

/** `current` is set only during `watchConstruction`. */
const watch = processWide<{ current?: Construction }>("construction.1", () => ({}));

/** Tells a watched construction that an agent is being made. */
export function noteAgent(): void {
  if (watch.current) watch.current.agents++;
}

/** Tells a watched construction of a member. */
export function noteMember<Member extends object>(member: Member): Member {
  watch.current?.members.push(member);
  return member;
}

/**
 * Makes an agent, and gives the members made meanwhile. If the constructor made other agents too, it gives none, since
 * it can't tell whose they are.
 */
export function watchConstruction<A>(construct: () => A): { agent: A; members: object[] } {
  const outer = watch.current;
  const own: Construction = { agents: 0, members: [] };
  watch.current = own;
  try {
    const agent = construct();
    return { agent, members: own.agents === 1 ? own.members : [] };
  } finally {
    watch.current = outer;
  }
}
