// The public types of `lyceum/a2a`.

import type { AgentClass } from "../agent/agent.js";
import type { HandleControls } from "../agent/handle.js";
import type { NotifyOptions, TaskState } from "../agent/task.js";
import type { HttpOptions } from "../http/options.js";

/** One piece of a message or an artifact. It has exactly one of `text`, `data`, `raw` and `url`. */
export interface Part {
  text?: string;
  /** Any JSON value. */
  data?: unknown;
  /** A file's bytes. */
  raw?: Uint8Array;
  /** A file's address. Lyceum never fetches it. */
  url?: string;
  mediaType?: string;
  filename?: string;
  metadata?: Record<string, unknown>;
}

/** A whole incoming message. An action gets it by declaring `input: [fullMessage]`. */
export interface Message {
  messageId: string;
  /** Names the conversation. A caller chooses it freely, so keep conversations by `caller` and `contextId` together. */
  contextId: string;
  /** Whom the gateway authenticated, if it authenticates. */
  caller: string | undefined;
  /** The text parts, joined by newlines. */
  text: string;
  parts: Part[];
  metadata: Record<string, unknown>;
  referenceTaskIds: string[];
  acceptedOutputModes: string[];
  /** The URIs of the extensions that the message uses, if it names any. */
  extensions?: string[];
}

/** A named list of parts. Given as a result, an artifact, a question or progress, it is sent without conversion. */
export interface Artifact {
  parts: Part[];
  artifactId?: string;
  name?: string;
  description?: string;
  metadata?: Record<string, unknown>;
  /** Its parts follow those of the earlier artifact with this id. */
  append?: boolean;
  /** No more parts follow under this id. */
  lastChunk?: boolean;
  /** The URIs of the extensions that it uses. */
  extensions?: string[];
  /** For a message: other tasks that it refers to. */
  referenceTaskIds?: string[];
  /** Makes a task's result the message with which the task finishes, and no artifact. */
  role?: "agent";
}

/** An agent behind a gateway, with what is shown of it. */
export interface Exposure {
  agent: HandleControls;
  /** The actions that can be called. The default is all of them. */
  skills?: string[];
  /** The action for a message that names none. The default is the only one, or else `run`. */
  defaultSkill?: string;
  /** Fields of the agent card that replace or add to those from `$describe`. */
  card?: {
    name?: string;
    description?: string;
    version?: string;
    documentationUrl?: string;
    iconUrl?: string;
    provider?: { organization: string; url: string };
    /** The media types that it takes. If given, a part of another type is refused. */
    defaultInputModes?: string[];
    defaultOutputModes?: string[];
    /** What `authenticate` expects, in the protocol's JSON. The default is a bearer token. */
    securitySchemes?: Record<string, object>;
  };
}

/** A keyed type behind a gateway. Each A2A context is served by the agent of one key. */
export interface KeyedExposure extends Omit<Exposure, "agent"> {
  /** The class, or its type. */
  keyed: AgentClass | string;
  /**
   * Gives the key for a conversation. The default is the context's id. If the gateway authenticates, the caller's name
   * comes before it, so that nobody reaches another caller's agent.
   */
  key?(conversation: Pick<Message, "contextId" | "caller">): string;
}

/** What `startGateway` takes. */
export interface GatewayOptions extends HttpOptions {
  /** The agents, by the name in their URL. The first is also served at the root. */
  agents: Record<string, HandleControls | Exposure | KeyedExposure>;
  /** With `false` it speaks only A2A 1.0, and its cards have no fields of A2A 0.3. */
  legacyClients?: boolean;
}

/** A running gateway. */
export interface Gateway extends AsyncDisposable {
  /** The root URL, which serves the first agent. */
  readonly url: string;
  /** The port that it listens on. */
  readonly port: number;
  /** The URL to give an A2A client for one agent. */
  urlOf(name: string): string;
  /**
   * Stops listening, and lets its open requests and the streams that it is reading end within `shutdownGrace`. Other
   * tasks go on. Closing the manager does this first.
   */
  close(): Promise<void>;
}

/** What an outside agent answered: a message, the current state of a task, or one update of a stream. */
export interface Answer {
  /** A plain message counts as `completed`. */
  state: TaskState;
  /** A plain message has none. */
  taskId: string | undefined;
  contextId: string;
  /** The text of the artifacts and of the message, joined by newlines. */
  text: string;
  /** The parts of the message. A task's is its question, its progress, its closing words or why it failed. */
  parts: Part[];
  artifacts: Artifact[];
}

/** What ends the wait for an outside agent. Its task goes on. */
export interface RequestOptions {
  signal?: AbortSignal;
  /** Milliseconds until it fails with `TIMEOUT`. */
  timeout?: number;
}

/** How to send a message to an outside agent. */
export interface SendOptions extends RequestOptions {
  /** Sent as `metadata.skill`, which is how a Lyceum gateway chooses the action. */
  skill?: string;
  /** The task whose question this answers. */
  taskId?: string | undefined;
  contextId?: string;
  metadata?: Record<string, unknown>;
  /** With `false`, `send` gives a task at once, and not when it ends or asks. */
  wait?: boolean;
}

/** How to authenticate to an outside agent, and how long to wait for its card. */
export interface RemoteOptions extends RequestOptions {
  /** Sent as `Authorization: Bearer …`. */
  token?: string;
  headers?: Record<string, string>;
}

/** An outside A2A agent. */
export interface RemoteAgent {
  /** Its agent card, in the protocol's JSON. */
  readonly card: {
    name: string;
    description?: string;
    skills?: { id: string; name?: string; description?: string }[];
    [field: string]: unknown;
  };
  /** Sends text, data, a file or `{ parts }`. */
  send(content: unknown, options?: SendOptions): Promise<Answer>;
  stream(content: unknown, options?: SendOptions): AsyncIterableIterator<Answer>;
  get(taskId: string, options?: RequestOptions): Promise<Answer>;
  cancel(taskId: string, options?: RequestOptions): Promise<Answer>;
  /** The task as it is now, and then what is new. */
  subscribe(taskId: string, options?: RequestOptions): AsyncIterableIterator<Answer>;
  /** Asks the agent to post the task's updates. */
  notify(taskId: string, webhook: NotifyOptions, options?: RequestOptions): Promise<void>;
}
