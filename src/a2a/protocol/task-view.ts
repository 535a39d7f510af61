// Converts the updates of a Lyceum task into A2A's events, and adds them up to an A2A task.
import * as a2a from "@a2a-js/sdk";
import type { TaskState, TaskUpdate } from "../../agent/task.js";
import { isFinal } from "../../tasks/updates.js";
import { contentOf, convertOrOmit, messageWith } from "./parts.js";
import { type ArtifactChunk, TaskArtifacts } from "./task-artifacts.js";

/** One event of an A2A stream or push notification. */
export type StreamEvent = NonNullable<a2a.StreamResponse["payload"]>;

/** A message in a task's history, with the index of the task update that it belongs to. */
export interface HistoryMessage {
  index: number;
  message: a2a.Message;
}

interface Ids {
  taskId: string;
  contextId: string;
}

/** A state as the protocol numbers it. */
export function protocolState(state: TaskState): a2a.TaskState {
  if (state === "unknown") return a2a.TaskState.TASK_STATE_UNSPECIFIED;
  return a2a.taskStateFromJSON(`TASK_STATE_${state.toUpperCase().replace("-", "_")}`);
}

/** Lyceum's name for a task state of the protocol. */
export function stateNamed(state: a2a.TaskState | undefined): TaskState {
  if (state === undefined || state <= 0) return "unknown";
  return a2a.taskStateToJSON(state).slice("TASK_STATE_".length).toLowerCase().replace("_", "-") as TaskState;
}

/** A task in the protocol's form, built up from its updates. */
export class TaskView {
  state: TaskState = "unknown";
  /** The index of the last update that was added, or -1 before the first. */
  index = -1;
  #status: a2a.TaskStatus | undefined;
  readonly #artifacts = new TaskArtifacts();
  /** The task's questions, and the message with which it finished. */
  readonly #agentMessages: HistoryMessage[] = [];

  constructor(
    private readonly ids: Ids,
    private readonly callerMessages: HistoryMessage[],
  ) {}

  get isAsking(): boolean {
    return this.state.endsWith("-required");
  }

  /** Whether it has ended, or waits for the caller. */
  get isEndedOrAsking(): boolean {
    return isFinal(this.state) || this.isAsking;
  }

  /**
   * Adds the next update, and gives its events. Updates must be added in order, from the first. The ids in the events are
   * made from the update's index, so every gateway gives the same ones.
   */
  add(update: TaskUpdate): StreamEvent[] {
    const { index, state, result } = update;
    const stillAsking = this.isAsking && state === this.state;
    this.state = state;
    this.index = index;
    const timestamp = update.time.toISOString();
    this.#status = { state: protocolState(state), message: this.#status?.message, timestamp };
    if ("artifact" in update) return [this.#artifactEvent(this.#artifacts.add(update.artifact, index))];

    const isMessage = result !== undefined && contentOf(result).role === "agent";
    const said = isMessage ? result : (update.error?.message ?? update.question ?? update.progress);
    const status = { ...this.#status, message: said === undefined ? undefined : this.#message(said) };
    // Progress does not replace a question that is still open.
    if (!stillAsking) this.#status = status;
    if (status.message && (isMessage || (this.isAsking && !stillAsking))) {
      this.#agentMessages.push({ index, message: status.message });
    }
    const chunks = state === "completed" ? this.#artifacts.finish(isMessage ? undefined : result, index) : [];
    const statusEvent: StreamEvent = { $case: "statusUpdate", value: { ...this.ids, status, metadata: undefined } };
    return [...chunks.map((chunk) => this.#artifactEvent(chunk)), statusEvent];
  }

  task(historyLength = Number.POSITIVE_INFINITY): a2a.Task {
    const history = [...this.#agentMessages, ...this.callerMessages].sort((one, other) => one.index - other.index);
    return {
      id: this.ids.taskId,
      contextId: this.ids.contextId,
      status: this.#status,
      artifacts: this.#artifacts.all,
      history: history.slice(Math.max(0, history.length - historyLength)).map(({ message }) => message),
      metadata: undefined,
    };
  }

  #message(said: unknown): a2a.Message {
    const head = { ...this.ids, messageId: `${this.ids.taskId}-${this.index}`, role: a2a.Role.ROLE_AGENT };
    return convertOrOmit(said, (value) => messageWith(value, head));
  }

  #artifactEvent(chunk: ArtifactChunk): StreamEvent {
    return { $case: "artifactUpdate", value: { ...this.ids, ...chunk, metadata: undefined } };
  }
}
