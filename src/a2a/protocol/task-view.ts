// Converts the updates of a Lyceum task into A2A's events, and adds them up to an A2A task.
import * as a2a from "@a2a-js/sdk";
import type { TaskState, TaskUpdate } from "../../agent/task.js";
import { isFinal } from "../../tasks/updates.js";
import type { WebhookFormat } from "../../tasks/webhook-registration.js";
import { hasCode, messageOf } from "../../wire/errors.js";
import { asJson, contentOf, messageWith, toProtocol } from "./parts.js";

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

/** The events for one update. Their ids are made from the update's index, so every gateway gives the same ones. */
function eventsOf(update: TaskUpdate, ids: Ids): StreamEvent[] {
  if ("artifact" in update) return [artifactEvent(update.artifact, `artifact-${update.index}`, ids)];
  const said = update.error?.message ?? update.question ?? update.progress;
  const head = { ...ids, messageId: `${ids.taskId}-${update.index}`, role: a2a.Role.ROLE_AGENT };
  const status = {
    state: protocolState(update.state),
    message: said === undefined ? undefined : convertOrOmit(said, (value) => messageWith(value, head)),
    timestamp: update.time.toISOString(),
  };
  const event: StreamEvent = { $case: "statusUpdate", value: { ...ids, status, metadata: undefined } };
  return update.result === undefined ? [event] : [artifactEvent(update.result, "result", ids), event];
}

function artifactEvent(given: unknown, id: string, ids: Ids): StreamEvent {
  return convertOrOmit(given, (value) => {
    const { parts, artifactId, name = "", description = "", metadata, append = false, lastChunk } = contentOf(value);
    const artifact = {
      artifactId: artifactId ?? id,
      name,
      description,
      parts: parts.map(toProtocol),
      metadata: asJson(metadata),
      extensions: [],
    };
    const whole = lastChunk ?? artifactId === undefined;
    return { $case: "artifactUpdate", value: { ...ids, artifact, append, lastChunk: whole, metadata: undefined } };
  });
}

/**
 * Converts a value, or else a note that says why it has no JSON form. One such value must not make the whole task
 * unreadable.
 */
function convertOrOmit<T>(value: unknown, convert: (value: unknown) => T): T {
  try {
    return convert(value);
  } catch (error) {
    if (!hasCode(error, "UNSERIALIZABLE")) throw error;
    return convert({ parts: [{ text: messageOf(error), metadata: { omitted: true } }] });
  }
}

/** The bodies of the push notifications for an update. The webhook's `detail` holds the task's context id. */
export const pushFormat: WebhookFormat = (update, { task, detail }) =>
  eventsOf(update, { taskId: task, contextId: String(detail) }).map((payload) =>
    JSON.stringify(a2a.StreamResponse.toJSON({ payload })),
  );

/** A task in the protocol's form, built up from its updates. */
export class TaskView {
  state: TaskState = "unknown";
  /** The index of the last update that was added, or -1 before the first. */
  index = -1;
  #status: a2a.TaskStatus | undefined;
  readonly #artifacts = new Map<string, a2a.Artifact>();
  readonly #questions: HistoryMessage[] = [];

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

  /** Adds the next update, and gives its events. Updates must be added in order, from the first. */
  add(update: TaskUpdate): StreamEvent[] {
    const events = eventsOf(update, this.ids);
    const stillAsking = this.isAsking && update.state === this.state;
    this.state = update.state;
    this.index = update.index;
    const timestamp = update.time.toISOString();
    this.#status = { state: protocolState(update.state), message: this.#status?.message, timestamp };
    for (const event of events) {
      if (event.$case === "artifactUpdate") this.#keep(event.value);
      // Progress does not replace a question that is still open.
      if (event.$case === "statusUpdate" && !stillAsking) this.#status = event.value.status;
    }
    if (this.isAsking && !stillAsking && this.#status?.message) {
      this.#questions.push({ index: update.index, message: this.#status.message });
    }
    return events;
  }

  task(historyLength = Number.POSITIVE_INFINITY): a2a.Task {
    const history = [...this.#questions, ...this.callerMessages].sort((one, other) => one.index - other.index);
    return {
      id: this.ids.taskId,
      contextId: this.ids.contextId,
      status: this.#status,
      artifacts: [...this.#artifacts.values()],
      history: history.slice(Math.max(0, history.length - historyLength)).map(({ message }) => message),
      metadata: undefined,
    };
  }

  #keep({ artifact, append }: a2a.TaskArtifactUpdateEvent): void {
    if (!artifact) return;
    const earlier = append && this.#artifacts.get(artifact.artifactId);
    if (earlier) earlier.parts.push(...artifact.parts);
    else this.#artifacts.set(artifact.artifactId, { ...artifact, parts: [...artifact.parts] });
  }
}
