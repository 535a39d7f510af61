// The caller's side of keyed agents. It knows which types are keyed, and asks their hosts to start an agent.

import { FORMAT, type Headers } from "../../../wire/envelope.js";
import { LyceumError, quote } from "../../../wire/errors.js";
import { readJsonObject } from "../../../wire/json.js";
import type { Subjects } from "../../nats/subjects.js";
import type { Transport } from "../../nats/transport.js";
import type { Stores } from "../../storage/stores.js";
import type { AgentRecord } from "../agent-record.js";
import type { Registry } from "../registry.js";
import { servedKey, startToken, typeInId } from "./keyed-names.js";

/** A host answers within half of this, however long the start takes. */
export const START_TIMEOUT = 2000;
const NOTHING: Record<string, unknown> = {};
const REQUEST = JSON.stringify({ v: FORMAT });

export interface KeyStarterServices {
  readonly subjects: Subjects;
  readonly transport: Pick<Transport, "request" | "publish">;
  readonly stores: Pick<Stores, "registry">;
  readonly registry: Pick<Registry, "read" | "register">;
}

export class KeyStarter {
  /** The types that this manager has used with `get`, or has found served. */
  readonly #types = new Set<string>();

  constructor(private readonly services: KeyStarterServices) {}

  /** From now on the ids of this type are keys, even if no host has served it yet. */
  addType(type: string): void {
    this.#types.add(type);
  }

  /** Whether an id is a key. Unless it has the form of one, nothing is read. */
  async isKey(id: string): Promise<boolean> {
    const type = typeInId(id);
    if (type === undefined) return false;
    if (!this.#types.has(type) && (await this.services.stores.registry.last(servedKey(type)))) this.#types.add(type);
    return this.#types.has(type);
  }

  /** The record that has just been read. A key that had none is given one, so that it has a mailbox. */
  async recordOf(id: string, read: AgentRecord | undefined): Promise<AgentRecord | undefined> {
    const { registry } = this.services;
    if (read || !(await this.isKey(id))) return read;
    const type = typeInId(id) as string;
    await registry.register(id, { type, lineage: [type], capabilities: [] });
    return registry.read(id);
  }

  /**
   * Asks a host to start the agent. Gives an answer if it is running or about to, and nothing if no host will start it
   * now. `headers` carry the trace of the call that needs it. With the address `hello`, the answer may have the agent's
   * welcome, which is not yet checked.
   */
  async start(id: string, headers?: Headers, hello?: string): Promise<{ welcome?: unknown } | undefined> {
    const subject = this.startSubject(id);
    if (subject === undefined) return undefined;
    const asking = this.services.transport.request(
      subject,
      JSON.stringify({ v: FORMAT, hello }),
      START_TIMEOUT,
      headers,
    );
    // Whatever keeps this from being sent will show when the mailbox is tried.
    const message = await asking.catch(() => undefined);
    const answer = typeof message === "object" ? readJsonObject(message.data) : NOTHING;
    if (answer.coming !== true) return undefined;
    this.#types.add(typeInId(id) as string);
    return answer;
  }

  /** As `start`, without waiting for the answer. */
  startSoon(id: string, headers?: Headers): void {
    const subject = this.startSubject(id);
    if (subject !== undefined) this.services.transport.publish(subject, REQUEST, undefined, headers);
  }

  /** What a host says about the agents of a type, as `$describe` would. It starts none of them. */
  async describe(type: string, timeout: number): Promise<unknown> {
    const request = JSON.stringify({ v: FORMAT, describe: true });
    const answer = await this.services.transport.request(this.startSubject(`${type}/any`) as string, request, timeout);
    const { description, error } = typeof answer === "object" ? readJsonObject(answer.data) : NOTHING;
    if (description) return description;
    const message = error
      ? `A host of ${quote(type)} could not make an agent to describe: ${error}`
      : `No host of ${quote(type)} answers. Start one with manager.serve() or "lyceum serve --keyed".`;
    throw new LyceumError("AGENT_OFFLINE", message);
  }

  /** Nothing for an id that does not have the form of a key. */
  startSubject(id: string): string | undefined {
    const type = typeInId(id);
    return type === undefined ? undefined : `${this.services.subjects.agent(id)}.${startToken(type)}`;
  }
}
