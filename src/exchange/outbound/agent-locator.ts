import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { type ErrorCode, LyceumError, quote } from "../../wire/errors.js";
import { readJsonObject } from "../../wire/json.js";
import { malformed } from "../../wire/value-reader.js";
import type { Message } from "../nats/transport.js";
import type { Exchange } from "../exchange.js";
import { type AgentRecord, unknownAgent } from "../registry/registry.js";
import { LATE, pause, within } from "../../async/timers.js";

/** An agent's answer to a hello. One that is closing its mailbox answers with an error instead. */
export interface Welcome {
  v: number;
  type: string;
  mailbox: string;
  /** The channel that it opened. One that is stopping opens none. */
  channel?: string;
}

/** Where calls can go now: a channel if the agent is online, else only its mailbox. */
export interface Place {
  type: string;
  mailbox: string;
  channel?: string;
  /** The record, if it was read. */
  record?: AgentRecord;
}

/** An agent that is there and idle answers well within this. */
const PROMPT = 50;
const HELLO_TIMEOUT = 1000;

/** Finds an agent. Gives nothing if it is busy or just starting, and must be asked again. */
export async function locate(exchange: Exchange, id: string, from: string): Promise<Place | undefined> {
  const { bus, registry, subjects } = exchange;
  const hello = bus.request(subjects.agent(id), JSON.stringify({ v: FORMAT, hello: from }), HELLO_TIMEOUT);
  const prompt = await within(PROMPT, hello);
  if (typeof prompt === "object") return welcomed(id, prompt);

  const lookup = (async () => {
    const record = await registry.read(id);
    return (await registry.isOnline(record)) ? undefined : offline(id, record);
  })();
  const answered = hello.then((answer) => (typeof answer === "object" ? welcomed(id, answer) : lookup));
  // A caller with no right to read the registry can still reach an agent that is slow to answer.
  const looked = lookup.then(
    (place) => place ?? answered,
    (error) => (error?.code === "UNAVAILABLE" ? answered : Promise.reject(error)),
  );
  const place = await Promise.race([answered, looked]);
  if (!place && prompt !== LATE) await pause(10, bus.signal);
  return place;
}

/** The mailbox of an agent that is not online. */
export function offline(id: string, record: AgentRecord | undefined): Place {
  if (!record) throw unknownAgent(id);
  if (record.status === "terminated") throw terminated(id, record);
  return { type: record.type, mailbox: record.mailbox, record };
}

function welcomed(id: string, message: Message): Place {
  const answer = readJsonObject(message.data) as Partial<Welcome> & { error?: { code: ErrorCode; message: string } };
  if (answer.error) throw new LyceumError(answer.error.code, answer.error.message);
  checkFormat(answer.v, `Agent ${quote(id)}`);
  const { type, mailbox, channel } = answer;
  const valid = typeof type === "string" && /^\w+$/.test(mailbox ?? "") && /^\w+-\d+$/.test(channel ?? "a-0");
  if (!valid) throw malformed(`the answer of agent ${quote(id)} to a hello is not a welcome`);
  return { type, mailbox: mailbox as string, channel };
}

const because = (record?: Pick<AgentRecord, "ending">) =>
  record?.ending?.error ? ` It ended with: ${record.ending.error}` : "";

/** The error for a call to a mailbox that is closed. */
export function terminated(id: string, record?: Pick<AgentRecord, "ending">): LyceumError {
  const message = `Agent ${quote(id)} is terminated, and its mailbox is closed. Launch or register the id to open a new one.`;
  return new LyceumError("AGENT_TERMINATED", message + because(record));
}

/** The error for a call that may not wait for an agent. */
export function notOnline(id: string, record?: AgentRecord): LyceumError {
  const message = record?.ending?.gaveUp
    ? `Agent ${quote(id)} has used up its restarts. Mend the cause and launch it again.`
    : `Agent ${quote(id)} is offline, and the call did not run. Launch the agent, or let the call wait with ifOffline: "queue".`;
  return new LyceumError("AGENT_OFFLINE", message + because(record));
}

/** The error for a call that was with a run that is gone. */
export function lost(id: string, action: string): LyceumError {
  return new LyceumError(
    "AGENT_LOST",
    `Agent ${quote(id)} was lost during the call to ${quote(action)}, so the action may have run. Repeat the call if that is safe, or use $with({ durable: true }).`,
  );
}
