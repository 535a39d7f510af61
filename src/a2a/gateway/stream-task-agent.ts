// The agent with which a gateway serves streaming actions. In A2A only a task can deliver many items, so this agent
// reads the stream inside a task and stores each item as an artifact.
import { Agent } from "../../agent/agent.js";
import { task } from "../../agent/members.js";
import type { TaskContext } from "../../agent/task.js";
import { LATE, nextTurn, within } from "../../async/timers.js";
import { hasCode, LyceumError } from "../../wire/errors.js";
import { encodeValue } from "../../wire/value-writer.js";
import { contentOf } from "../protocol/parts.js";
import type { Artifact } from "../types.js";
import type { Conversation } from "./agent-source.js";
import type { ExposedAgent } from "./exposed-agent.js";

/** A task goes on when its caller has left, so an endless stream must not be able to fill the store. */
const MAX_ITEMS = 100_000;
const MAX_BYTES = 64 * 1024 * 1024;
/** After this many items, reading waits until they are stored. */
const MAX_UNSTORED = 256;
/**
 * For how many milliseconds an item is held back. If the stream ends meanwhile, the item can be marked as the last chunk.
 * Otherwise an empty chunk must mark the end.
 */
const HOLD = 25;
const ARTIFACT_ID = "stream";

/** Reads streams as tasks, which any gateway can then follow or cancel. */
export class StreamTaskAgent extends Agent {
  static override type = "A2ARelay";
  static override description = "Reads streams for an A2A gateway, and keeps their items as tasks.";
  readonly #agents: Map<string, ExposedAgent>;
  readonly #reading = new Set<Promise<void>>();

  constructor(agents: Map<string, ExposedAgent>) {
    super();
    this.#agents = agents;
  }

  read = task((job: TaskContext, name: string, action: string, args: unknown[], conversation: Conversation) => {
    const handle = (this.#agents.get(name) as ExposedAgent).handleFor(conversation);
    const call = handle.$with({ signal: job.signal, ifOffline: "fail" }).$call(action, ...args);
    const reading = call.then(
      (items) => storeItems(job, (items as AsyncIterable<unknown>)[Symbol.asyncIterator]()),
      (error) => (hasCode(error, "INVALID_ARGUMENT") ? job.reject(error.message) : Promise.reject(error)),
    );
    this.#reading.add(reading);
    return reading.finally(() => this.#reading.delete(reading));
  });

  /** Resolves when the streams that it is reading now have ended, and their tasks have had a turn to say so. */
  async finished(): Promise<void> {
    await Promise.allSettled(this.#reading);
    await nextTurn();
  }
}

/** If this throws, the task fails, and that cancels the stream. */
async function storeItems(job: TaskContext, items: AsyncIterator<unknown>): Promise<void> {
  const held: Artifact[] = [];
  const release = () => {
    for (const chunk of held.splice(0)) job.artifact(chunk);
  };
  let [count, bytes, heldUntil, begun] = [0, 0, 0, false];
  try {
    for (;;) {
      const next = items.next();
      if (held.length > 0 && (await within(heldUntil - performance.now(), next)) === LATE) release();
      const { done, value } = await next;
      if (done) break;
      bytes += encodeValue(value).length;
      if (count === MAX_ITEMS || bytes > MAX_BYTES) {
        throw new LyceumError("TOO_LARGE", `Over A2A a stream has at most ${MAX_ITEMS} items and ${MAX_BYTES} bytes.`);
      }
      if (++count % MAX_UNSTORED === 0) {
        release();
        await job.flush();
      }
      if (held.length === 0) heldUntil = performance.now() + HOLD;
      const content = contentOf(value);
      held.push(content.artifactId ? content : { append: begun, ...content, artifactId: ARTIFACT_ID });
      begun ||= !content.artifactId;
    }
    const last = held.findLast(({ artifactId }) => artifactId === ARTIFACT_ID);
    if (last) last.lastChunk = true;
  } finally {
    release();
  }
}
