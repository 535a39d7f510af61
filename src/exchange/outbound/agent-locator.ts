// Finds out where calls to an agent can go: over a channel, or only into its mailbox.

import { LATE, pause, within } from "../../async/timers.js";
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { type ErrorCode, LyceumError, quote } from "../../wire/errors.js";
import { readJsonObject } from "../../wire/json.js";
import { malformed } from "../../wire/value-reader.js";
import type { Welcome } from "../channel/welcome.js";
import type { Subjects } from "../nats/subjects.js";
import type { Message, Transport } from "../nats/transport.js";
import { requireMailbox } from "../registry/agent-errors.js";
import type { AgentRecord } from "../registry/agent-record.js";
import type { KeyStarter } from "../registry/keyed/key-starter.js";
import { typeInId } from "../registry/keyed/keyed-names.js";
import type { Registry } from "../registry/registry.js";
import type { OutgoingCall } from "./outgoing-call.js";

export interface LocatorServices {
  readonly subjects: Subjects;
  readonly transport: Pick<Transport, "request" | "signal">;
  readonly registry: Pick<Registry, "read" | "isOnline">;
  readonly keys: Pick<KeyStarter, "recordOf" | "isKey" | "start">;
}

/** Where calls can go now: a channel if the agent is online, else only its mailbox. */
export interface AgentLocation {
  type: string;
  mailbox: string;
  channel?: string;
  /** The agent's record in the registry, if that was read. */
  record?: AgentRecord;
}

/** These ask about an agent as it is, or stop it. Any other call starts a keyed agent. */
const STARTS_NOTHING = new Set(["$shutdown", "$inspect", "$waits"]);

/** An agent that is there and idle answers well within this. */
const PROMPT_ANSWER = 50;
const HELLO_TIMEOUT = 1000;
/** An agent that is just starting listens within this many tries. */
const QUICK_TRIES = 10;

/**
 * Sends the agent a hello from the address `from`, and asks the registry too if no welcome comes promptly. Gives
 * nothing if the agent is busy or just starting, and must be asked again. `tries` is how often that has happened.
 * A keyed agent is started for `call`, if a host takes it.
 */
export async function locateAgent(
  services: LocatorServices,
  id: string,
  from: string,
  tries: number,
  call: Pick<OutgoingCall, "action" | "terms" | "headers">,
): Promise<AgentLocation | undefined> {
  const { transport, registry, subjects, keys } = services;
  const hello = transport.request(subjects.agent(id), JSON.stringify({ v: FORMAT, hello: from }), HELLO_TIMEOUT);
  const prompt = await within(PROMPT_ANSWER, hello);
  const mayStart = typeInId(id) !== undefined && !STARTS_NOTHING.has(call.action);
  const askAgain = async () => void (await pause(tries < QUICK_TRIES ? 10 : 250, transport.signal));
  const welcomed = async (welcome: Message) => {
    const location = readWelcome(id, readJsonObject(welcome.data));
    // A keyed agent that is stopping is about to start again, so even a call that may not use the mailbox waits.
    const waits = !location.channel && mayStart && call.terms.failIfOffline && (await keys.isKey(id));
    return waits ? askAgain() : location;
  };
  if (typeof prompt === "object") return welcomed(prompt);
  const started = mayStart && prompt === "absent" ? await keys.start(id, call.headers, from) : undefined;
  if (started?.welcome) return readWelcome(id, started.welcome);
  if (started) return tries > 0 ? askAgain() : undefined;

  const lookup = (async () => {
    const record = await registry.read(id);
    if (await registry.isOnline(record)) return undefined;
    const isStarted = mayStart && prompt !== "absent" && (await keys.isKey(id)) && (await keys.start(id, call.headers));
    return isStarted ? undefined : mailboxLocation(id, await keys.recordOf(id, record));
  })();
  const answered = hello.then((answer) => (typeof answer === "object" ? welcomed(answer) : lookup));
  // A caller with no right to read the registry can still reach an agent that is slow to answer.
  const looked = lookup.then(
    (location) => location ?? answered,
    (error) => (error?.code === "UNAVAILABLE" ? answered : Promise.reject(error)),
  );
  const location = await Promise.race([answered, looked]);
  return !location && prompt !== LATE ? askAgain() : location;
}

/** The mailbox that an agent's record names. It throws if the agent is unknown or terminated. */
export function mailboxLocation(id: string, record: AgentRecord | undefined): AgentLocation {
  const { type, mailbox } = requireMailbox(id, record);
  return { type, mailbox, record };
}

function readWelcome(id: string, given: object): AgentLocation {
  const answer = given as Partial<Welcome> & { error?: { code: ErrorCode; message: string } };
  if (answer.error) throw new LyceumError(answer.error.code, answer.error.message);
  checkFormat(answer.v, `Agent ${quote(id)}`);
  const { type, mailbox, channel } = answer;
  const valid = typeof type === "string" && /^\w+$/.test(mailbox ?? "") && /^\w+-\d+$/.test(channel ?? "a-0");
  if (!valid) throw malformed(`the answer of agent ${quote(id)} to a hello is not a welcome`);
  return { type, mailbox: mailbox as string, channel };
}
