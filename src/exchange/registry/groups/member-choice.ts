// Picks the member of a group that gets a call.
import { createHash } from "node:crypto";
import type { Group, Member } from "./group.js";

/** After this many members in a row were not there, all are pinged at once. */
const MISSES_IN_A_ROW = 3;

/** Waits for a step of the search, within the call's timeout and signal. */
export type BoundedWait = <T>(step: Promise<T>) => Promise<T>;

/** A suitable member whose run is there. Before it gives up, it makes sure that the group has missed nobody. */
export async function onlineMember(
  group: Group,
  suits: (member: Member) => boolean,
  name: string | undefined,
  wait: BoundedWait,
): Promise<Member | undefined> {
  for (let looked = false, misses = 0; ; ) {
    const member = choose(group, group.online, suits, name);
    if (member) {
      const there = group.isThere(member);
      if (there === true || (await wait(there))) return member;
      if (++misses === MISSES_IN_A_ROW) await wait(group.check(group.online));
    } else if (looked) return undefined;
    else {
      await wait(group.look());
      looked = true;
    }
  }
}

/** A suitable member, online or not, whose record is still as the group knows it. */
export async function storedMember(
  group: Group,
  suits: (member: Member) => boolean,
  name: string | undefined,
  wait: BoundedWait,
): Promise<Member | undefined> {
  for (;;) {
    const member = choose(group, group.all(), suits, name);
    if (!member) return undefined;
    await wait(group.reread([member]));
    if (group.has(member)) return member;
  }
}

/**
 * Picks the next member. A call with an `id` goes to the same agent each time, as far as possible, since only that
 * agent can recognise it as a repeat.
 */
export function choose(
  group: Group,
  members: readonly Member[],
  suits: (member: Member) => boolean,
  name: string | undefined,
): Member | undefined {
  if (name === undefined) return group.nextOf(members, suits);
  let best: { member: Member; weight: number } | undefined;
  for (const member of members.filter(suits)) {
    const weight = createHash("sha256").update(`${name}\n${member.id}`).digest().readUInt32BE();
    if (!best || weight < best.weight) best = { member, weight };
  }
  return best?.member;
}
