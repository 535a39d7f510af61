// Where a gateway sends the messages for one of its names: to one handle, or to a keyed agent for each conversation.
import type { Description } from "../../agent/description.js";
import type { HandleControls } from "../../agent/handle.js";
import type { Manager } from "../../agent/manager.js";
import { targetOf } from "../../handle/handle-proxy.js";
import type { AgentManager } from "../../manager/agent-manager.js";
import { keyedTypeOf } from "../../manager/keyed/serve-plan.js";
import { LyceumError } from "../../wire/errors.js";
import type { KeyedExposure, Message } from "../types.js";

/** An A2A context, and whom the gateway authenticated. */
export type Conversation = Pick<Message, "contextId" | "caller">;

export interface AgentSource {
  handleFor(conversation: Conversation): HandleControls;
  describe(timeout: number): Promise<Description>;
}

export function handleSource(handle: HandleControls): AgentSource {
  targetOf(handle);
  return { handleFor: () => handle, describe: (timeout) => handle.$with({ timeout }).$describe() };
}

export function keyedSource(manager: Manager, { keyed, key = defaultKey }: KeyedExposure): AgentSource {
  const type = keyedTypeOf(keyed);
  if (typeof key !== "function") {
    throw new LyceumError("INVALID_ARGUMENT", "key must be a function from { contextId, caller } to a key.");
  }
  const { keys } = (manager.constructor as typeof AgentManager).membershipOf(manager).caller.exchange;
  return {
    handleFor: (conversation) => manager.get(type, key(conversation)),
    describe: (timeout) => keys.describe(type, timeout) as Promise<Description>,
  };
}

/** The caller's name is escaped, so that no two conversations share a key. */
function defaultKey({ contextId, caller }: Conversation): string {
  return caller === undefined ? contextId : `${caller.replace(/[%/]/g, encodeURIComponent)}/${contextId}`;
}
