// Lets the command line see what a run is doing while it stops.
import { readJsonObject } from "../../wire/json.js";
import type { Subjects } from "../nats/subjects.js";
import type { Transport } from "../nats/transport.js";
import type { AgentRecord } from "../registry/agent-record.js";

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

/** What a stopping run says that it is doing, if it answers. */
export async function askStopping({ transport, subjects }: Messaging, { id, owner }: AgentRecord, timeout: number) {
  const answer = await transport.request(`${subjects.agent(id)}.${owner?.run}`, "", timeout);
  return typeof answer === "string" ? undefined : readJsonObject(answer.data);
}
