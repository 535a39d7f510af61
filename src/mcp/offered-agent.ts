// One entry of the `agents` option: which agent a call goes to, and what is known of the actions that it offers.
import type { Description } from "../agent/description.js";
import type { HandleControls } from "../agent/handle.js";
import type { Manager } from "../agent/manager.js";
import { isHandle, optionsOf } from "../handle/handle-proxy.js";
import type { AgentManager } from "../manager/agent-manager.js";
import { keyedTypeOf } from "../manager/keyed/serve-plan.js";
import { LyceumError, messageOf, quote } from "../wire/errors.js";
import { checkKeys, checkName, invalid } from "../wire/option-checks.js";
import type { KeyedMcpAgent, McpAgent, McpOptions } from "./types.js";

const DESCRIBE_TIMEOUT = 5000;

export interface OfferedAgent {
  /** The id of its handle, or the keyed type. */
  id: string;
  /** The name that it has in the option, if that is an object. */
  name: string | undefined;
  keyed: boolean;
  /** The chosen actions. Undefined means all. */
  actions: string[] | undefined;
  describe(): Promise<Description>;
  /** `key` is the tool's argument, which only a keyed type has. */
  handleFor(key: string | undefined, caller: string | undefined): HandleControls;
}

/** Checks the `agents` option, and gives its entries. */
export function offeredAgents(manager: Manager, agents: McpOptions["agents"]): OfferedAgent[] {
  const entries = typeof agents === "object" && agents !== null && !isHandle(agents) ? Object.entries(agents) : [];
  if (entries.length === 0) throw invalid("startMcpServer() needs agents, such as { agents: [handle] }.");
  const offered = entries.map(([place, given]) => {
    const name = Array.isArray(agents) ? undefined : place;
    if (name !== undefined) checkName("The name of an agent", name);
    const where = `agents[${name === undefined ? place : quote(name)}]`;
    const entry = isHandle(given) ? { agent: given } : given;
    const source = Object.hasOwn(entry ?? {}, "keyed")
      ? keyedSource(manager, where, entry as KeyedMcpAgent)
      : handleSource(where, entry as McpAgent);
    const { actions } = entry;
    if (actions !== undefined && !(Array.isArray(actions) && actions.every((each) => typeof each === "string"))) {
      throw invalid(`${where}.actions must be an array with the names of actions.`);
    }
    return { ...source, name, actions };
  });
  const isSame = (one: OfferedAgent, other: OfferedAgent) => one.id === other.id && one.name === other.name;
  const repeated = offered.find((one) => offered.find((other) => isSame(one, other)) !== one);
  if (repeated) throw invalid(`${quote(repeated.id)} is given twice. Give each agent once.`);
  return offered;
}

type Source = Omit<OfferedAgent, "name" | "actions">;

function handleSource(where: string, entry: McpAgent): Source {
  const handle = entry?.agent;
  if (!isHandle(handle)) {
    throw invalid(`${where} must be a handle, { agent: handle } or { keyed: Class }. Is an await missing?`);
  }
  checkKeys(where, entry, ["agent", "actions"]);
  if (optionsOf(handle).id !== undefined) {
    throw invalid(`The handle of ${quote(handle.$id)} has a call id, so its tools would all repeat one answer.`);
  }
  const describe = () => handle.$with({ timeout: DESCRIBE_TIMEOUT }).$describe();
  return { id: handle.$id, keyed: false, describe, handleFor: () => handle };
}

function keyedSource(manager: Manager, where: string, entry: KeyedMcpAgent): Source {
  checkKeys(where, entry, ["keyed", "key", "actions"]);
  const { keyed, key: keyFor = ({ key }) => key } = entry;
  const type = keyedTypeOf(keyed);
  if (typeof keyFor !== "function") throw invalid(`${where}.key must be a function from { key, caller } to a key.`);
  const { keys } = (manager.constructor as typeof AgentManager).membershipOf(manager).caller.exchange;
  return {
    id: type,
    keyed: true,
    describe: () => keys.describe(type, DESCRIBE_TIMEOUT) as Promise<Description>,
    handleFor(key, caller) {
      try {
        return manager.get(type, keyFor({ key: key as string, caller }));
      } catch (cause) {
        // The user's function refuses a key by throwing, and the model should read why.
        throw cause instanceof LyceumError ? cause : new LyceumError("INVALID_ARGUMENT", messageOf(cause), { cause });
      }
    },
  };
}
