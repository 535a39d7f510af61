/** What has been made while a constructor runs. */
interface Made {
  agents: number;
  members: object[];
}

let made: Made | undefined;

/** Tells a watched construction that an agent is being made. */
export function noteAgent(): void {
  if (made) made.agents++;
}

/** Tells a watched construction of a member. */
export function noteMember<Member extends object>(member: Member): Member {
  made?.members.push(member);
  return member;
}

/** Makes an agent, and gives the members that were noted meanwhile: none if they could be another agent's. */
export function watchConstruction<A>(construct: () => A): { agent: A; members: object[] } {
  const outer = made;
  const own: Made = { agents: 0, members: [] };
  made = own;
  try {
    const agent = construct();
    return { agent, members: own.agents === 1 ? own.members : [] };
  } finally {
    made = outer;
  }
}
