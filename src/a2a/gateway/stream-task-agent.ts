// The agent with which a gateway serves streaming actions. In A2A only a task can deliver many items, so this agent
// reads the stream inside a task and stores each item as an artifact.
import { Agent } from "../../agent/agent.js";
import { task } from "../../agent/members.js";
import type { TaskContext } from "../../agent/task.js";
import { hasCode, LyceumError } from "../../wire/errors.js";
import { encodeValue } from "../../wire/value-writer.js";
import { contentOf } from "../protocol/parts.js";
import type { Conversation } from "./agent-source.js";
import type { ExposedAgent } from "./exposed-agent.js";

/** A task goes on when its caller has left, so an endless stream must not be able to fill the store. */
const MAX_ITEMS = 100_000;
const MAX_BYTES = 64 * 1024 * 1024;
/** After this many items, reading waits until they are stored. */
const MAX_UNSTORED = 256;

/** Reads streams as tasks, which any gateway can then follow or cancel. */
export class StreamTaskAgent extends Agent {
  static override type = "A2ARelay";
  static override description = "Reads streams for an A2A gateway, and keeps their items as tasks.";
  readonly #agents: Map<string, ExposedAgent>;

  constructor(agents: Map<string, ExposedAgent>) {
    super();
    this.#agents = agents;
  }

  read = task(async (job: TaskContext, name: string, action: string, args: unknown[], conversation: Conversation) => {
    const handle = (this.#agents.get(name) as ExposedAgent).handleFor(conversation);
    const agent = handle.$with({ signal: job.signal, ifOffline: "fail" });
    const items = await agent.$call(action, ...args).catch((error) => {
      if (hasCode(error, "INVALID_ARGUMENT")) job.reject(error.message);
      throw error;
    });
    let count = 0;
    let bytes = 0;
    let begun = false;
    for await (const item of items as AsyncIterable<unknown>) {
      bytes += encodeValue(item).length;
      if (count === MAX_ITEMS || bytes > MAX_BYTES) {
        throw new LyceumError("TOO_LARGE", `Over A2A a stream has at most ${MAX_ITEMS} items and ${MAX_BYTES} bytes.`);
      }
      const content = contentOf(item);
      job.artifact(content.artifactId ? content : { append: begun, ...content, artifactId: "stream" });
      begun ||= !content.artifactId;
      if (++count % MAX_UNSTORED === 0) await job.flush();
    }
  });
}
