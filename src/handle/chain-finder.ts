// Finds the call at the end of the chain that a call waits for, so that its timeout can name it. At the deadline that
// would be too late: nested calls inherit the deadline, and all end together. So the agents are asked shortly before.
import { inCleanContext } from "../async/clean-context.js";
import { quote } from "../wire/errors.js";
import type { AgentActivity } from "../wire/health/host-report.js";
import { asControl, type CallAgent } from "./handle-proxy.js";

const MAX_DEPTH = 16;
const LISTED = 200;
const ANSWER_WAIT = 1000;

const PHASE_WORDS: Record<string, string> = {
  unsent: "could not be sent",
  sent: "had been sent",
  mailbox: "was in the mailbox",
  queued: "was queued",
  running: "was running",
  committing: "was storing its state",
};

type Listing = Partial<Pick<AgentActivity, "calls" | "awaited">> | undefined;

export class ChainFinder {
  /** Calls that time out together share the question to each agent. */
  readonly #asking = new Map<string, Promise<Listing>>();

  constructor(private readonly call: CallAgent) {}

  /** Follows the chain below a call, and tells of each step as it is found. An agent on the way may never answer. */
  async follow(agent: string, id: string, found: (sentence: string) => void): Promise<void> {
    const tell = (action: string, phase: string) =>
      found(
        `At the end of its chain, the call to ${quote(action)} of agent ${quote(agent)} ${PHASE_WORDS[phase] ?? "was open"}.`,
      );
    for (let depth = 0, action = ""; depth < MAX_DEPTH; depth++) {
      const { calls, awaited } = (await this.#inspect(agent)) ?? {};
      const work = calls?.find((each) => each.id === id);
      if (work && depth > 0) tell(action, work.phase);
      const next = awaited?.find(({ parent }) => parent === id);
      if (!next) return;
      ({ agent, id, action } = next);
      tell(action, next.phase);
      if (next.phase !== "sent") return;
    }
  }

  #inspect(agent: string): Promise<Listing> {
    const ask = () => this.call(agent, undefined, "$inspect", [LISTED], asControl({ timeout: ANSWER_WAIT }));
    const asking =
      this.#asking.get(agent) ?? (inCleanContext(ask) as Promise<Listing>).finally(() => this.#asking.delete(agent));
    this.#asking.set(agent, asking);
    return asking;
  }
}
