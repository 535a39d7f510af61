// Lets others learn that a run is stopping: the command line shows what it is doing, and a launch of its id waits.
import { readJsonObject } from "../../wire/json.js";
import type { Subjects } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import type { AgentRecord } from "../registry/agent-record.js";

const ANSWER_WAIT = 500;

interface Messaging {
  readonly transport: Transport;
  readonly subjects: Subjects;
}

/**
 * A stopping run takes no calls, so it tells what it is doing on a subject of its own, until the function returned is
 * called. `describe` lists at most so many entries of each kind; they are cut down until the answer fits in a message.
 */
export function answerWhileStopping(
  { transport, subjects }: Messaging,
  id: string,
  run: string,
  describe: (most: number) => object,
): () => void {
  if (transport.failure) return () => {};
  const subscription = transport.subscribe(`${subjects.agent(id)}.${run}`, ({ reply }) => {
    if (!reply || !subjects.allowsReply(reply)) return;
    for (const most of [1000, 100, 10, 1, 0]) {
      const answer = Buffer.from(JSON.stringify(describe(most)));
      if (answer.length <= transport.maxPayload) return void transport.publish(reply, answer);
    }
  });
  return () => subscription.unsubscribe();
}

/**
 * Tells launches that a run is about to stop, until the function returned is called. A closing manager does this for
 * the runs that wait their turn. It leaves empty requests, which ask what the run is doing, to the run itself.
 */
export function announceStop({ transport, subjects }: Messaging, id: string, run: string): () => void {
  if (transport.failure) return () => {};
  const subscription = transport.subscribe(`${subjects.agent(id)}.${run}`, ({ reply, data }) => {
    if (data.length > 0 && reply && subjects.allowsReply(reply)) transport.publish(reply, "{}");
  });
  return () => subscription.unsubscribe();
}

/** Whether a run is stopping or about to. A user who may not ask is told that it is not. */
export async function isStopping({ transport, subjects }: Messaging, id: string, run: string) {
  const answer = await transport.request(`${subjects.agent(id)}.${run}`, "?", ANSWER_WAIT).catch(() => "absent");
  return answer === "silent" ? answer : answer !== "absent";
}

/** What a stopping run says that it is doing, if it answers. */
export async function askStopping({ transport, subjects }: Messaging, { id, owner }: AgentRecord, timeout: number) {
  const answer = await transport.request(`${subjects.agent(id)}.${owner?.run}`, "", timeout);
  return typeof answer === "string" ? undefined : readJsonObject(answer.data);
}
