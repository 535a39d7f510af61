import { LATE, pause, within } from "../../async/timers.js";
import { checkFormat, FORMAT } from "../../wire/envelope.js";
import { type ErrorCode, LyceumError, quote } from "../../wire/errors.js";
import { readJsonObject } from "../../wire/json.js";
import { malformed } from "../../wire/value-reader.js";
import type { Exchange } from "../exchange.js";
import type { Message } from "../nats/transport.js";
import { terminated, unknownAgent } from "../registry/agent-errors.js";
import type { AgentRecord } from "../registry/agent-record.js";

/** An agent's answer to a hello. One that is closing its mailbox answers with an error instead. */
export interface Welcome {
  v: number;
  type: string;
  mailbox: string;
  /** The channel that it opened. One that is stopping opens none. */
  channel?: string;
}

/** Where calls can go now: a channel if the agent is online, else only its mailbox. */
export interface AgentLocation {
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
export async function locate(exchange: Exchange, id: string, from: string): Promise<AgentLocation | undefined> {
  const { transport, registry, subjects } = exchange;
  const hello = transport.request(subjects.agent(id), JSON.stringify({ v: FORMAT, hello: from }), HELLO_TIMEOUT);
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
  if (!place && prompt !== LATE) await pause(10, transport.signal);
  return place;
}

/** The mailbox of an agent that is not online. */
export function offline(id: string, record: AgentRecord | undefined): AgentLocation {
  if (!record) throw unknownAgent(id);
  if (record.status === "terminated") throw terminated(id, record);
  return { type: record.type, mailbox: record.mailbox, record };
}

function welcomed(id: string, message: Message): AgentLocation {
  const answer = readJsonObject(message.data) as Partial<Welcome> & { error?: { code: ErrorCode; message: string } };
  if (answer.error) throw new LyceumError(answer.error.code, answer.error.message);
  checkFormat(answer.v, `Agent ${quote(id)}`);
  const { type, mailbox, channel } = answer;
  const valid = typeof type === "string" && /^\w+$/.test(mailbox ?? "") && /^\w+-\d+$/.test(channel ?? "a-0");
  if (!valid) throw malformed(`the answer of agent ${quote(id)} to a hello is not a welcome`);
  return { type, mailbox: mailbox as string, channel };
}
