// `connectA2A`: calls an outside A2A agent through the SDK's client, and turns its answers into plain objects.
import { randomUUID } from "node:crypto";
import * as a2a from "@a2a-js/sdk";
import {
  type Client,
  ClientFactory,
  DefaultAgentCardResolver,
  JsonRpcTransportFactory,
  RestTransportFactory,
} from "@a2a-js/sdk/client";
import type { NotifyOptions, TaskState } from "../../agent/task.js";
import { checkedSecret, checkedUrl, webhookRegistrationFor } from "../../tasks/webhook-registration.js";
import { LyceumError } from "../../wire/errors.js";
import { checkKeys } from "../../wire/option-checks.js";
import { asJson, fromProtocol, messageWith, textOf } from "../protocol/parts.js";
import { type StreamEvent, stateNamed } from "../protocol/task-view.js";
import type { Answer, Artifact, RemoteAgent, RemoteOptions, RequestOptions, SendOptions } from "../types.js";
import { RemoteRequest, type SdkRequestOptions } from "./remote-request.js";

const WAITING = ["signal", "timeout"];
const SENDING = [...WAITING, "skill", "taskId", "contextId", "metadata", "wait"];

/** Reads the card of an outside A2A agent, and gives a way to call it. `url` is the agent's, or its card's. */
export async function connectA2A(url: string | URL, options: RemoteOptions = {}): Promise<RemoteAgent> {
  checkKeys("connectA2A()", options, [...WAITING, "token", "headers"]);
  const base = new URL(checkedUrl(url, "An A2A agent's url"));
  const cardUrl = base.pathname.endsWith(".json")
    ? base
    : new URL(`${base.pathname.replace(/\/*$/, "/")}${a2a.AGENT_CARD_PATH}${base.search}`, base);
  const fetchImpl = fetchWith(credentialsIn(options), base.origin);
  return RemoteRequest.start("GetAgentCard", base, options).once(async ({ signal, serviceParameters }) => {
    const fetchCard: typeof fetch = (input, init) =>
      fetchImpl(input, { headers: { ...init?.headers, ...serviceParameters }, signal });
    const resolver = new DefaultAgentCardResolver({ fetchImpl: fetchCard });
    // Left alone, the SDK would convert some cards to its own form. Keep every card as the JSON that was sent.
    resolver.normalizeAgentCard = (card) => card as a2a.AgentCard;
    const card = await resolver.resolve(base.href, cardUrl.href);
    checkCard(card, cardUrl);
    const transports = [new JsonRpcTransportFactory({ fetchImpl }), new RestTransportFactory({ fetchImpl })];
    const client = await new ClientFactory({ transports }).createFromAgentCard(card);
    return new RemoteAgentClient(client, base, { ...card });
  });
}

function checkCard(card: a2a.AgentCard | null, { origin }: URL): void {
  if (Array.isArray(card?.supportedInterfaces)) return;
  const message = `The card at ${origin} has no supportedInterfaces, so it is not an A2A 1.0 agent's. Version 0.3 is not supported.`;
  throw new LyceumError("PROTOCOL", message);
}

function credentialsIn({ token, headers }: RemoteOptions): [string, string][] {
  const given = Object.entries(headers ?? {}).map(([name, value]): [string, string] => [
    name,
    checkedSecret("A header's value", value),
  ]);
  return token === undefined ? given : [...given, ["authorization", `Bearer ${checkedSecret("token", token)}`]];
}

/** Credentials go only to the origin that they were given for, whatever the card or a redirect says. */
function fetchWith(credentials: [string, string][], origin: string): typeof fetch {
  if (credentials.length === 0) return (input, init) => fetch(input, init).then(refuseUnauthorized);
  return async (input, init) => {
    const target = new URL(String(input)).origin;
    if (target !== origin) {
      const message = `The card at ${origin} sends calls to ${target}, and credentials are not passed on. If you trust it, connect to that address.`;
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
    const headers = new Headers(init?.headers);
    for (const [name, value] of credentials) headers.set(name, value);
    return fetch(input, { ...init, headers, redirect: "error" }).then(refuseUnauthorized);
  };
}

async function refuseUnauthorized(response: Response): Promise<Response> {
  if (response.status !== 401) return response;
  await response.body?.cancel();
  const message = `The A2A agent ${new URL(response.url).origin} answered 401: it got no valid credentials. Give connectA2A() the token or headers that its card asks for.`;
  throw new LyceumError("UNAVAILABLE", message);
}

class RemoteAgentClient implements RemoteAgent {
  readonly card: RemoteAgent["card"];
  readonly #client: Client;
  readonly #url: URL;

  constructor(client: Client, url: URL, card: RemoteAgent["card"]) {
    this.card = card;
    this.#client = client;
    this.#url = url;
  }

  async send(content: unknown, options: SendOptions = {}): Promise<Answer> {
    const request = requestFor(content, options);
    return this.#ask("SendMessage", options, async (sdkOptions) => {
      const value = await this.#client.sendMessage(request, sdkOptions);
      return "messageId" in value ? { $case: "message", value } : { $case: "task", value };
    });
  }

  stream(content: unknown, options: SendOptions = {}): AsyncIterableIterator<Answer> {
    const request = requestFor(content, options);
    return this.#follow("SendStreamingMessage", options, (sdkOptions) =>
      this.#client.sendMessageStream(request, sdkOptions),
    );
  }

  async get(id: string, options: RequestOptions = {}): Promise<Answer> {
    checkKeys("get()", options, WAITING);
    return this.#ask("GetTask", options, async (sdkOptions) => ({
      $case: "task",
      value: await this.#client.getTask({ tenant: "", id }, sdkOptions),
    }));
  }

  async cancel(id: string, options: RequestOptions = {}): Promise<Answer> {
    checkKeys("cancel()", options, WAITING);
    const request = { tenant: "", id, metadata: undefined };
    return this.#ask("CancelTask", options, async (sdkOptions) => ({
      $case: "task",
      value: await this.#client.cancelTask(request, sdkOptions),
    }));
  }

  subscribe(id: string, options: RequestOptions = {}): AsyncIterableIterator<Answer> {
    checkKeys("subscribe()", options, WAITING);
    return this.#follow("SubscribeToTask", options, (sdkOptions) =>
      this.#client.resubscribeTask({ tenant: "", id }, sdkOptions),
    );
  }

  async notify(taskId: string, webhook: NotifyOptions, options: RequestOptions = {}): Promise<void> {
    checkKeys("notify()", options, WAITING);
    const { url } = webhookRegistrationFor(taskId, webhook);
    const { token } = webhook;
    const authentication = token === undefined ? undefined : { scheme: "Bearer", credentials: token };
    const config = a2a.TaskPushNotificationConfig.fromJSON({ taskId, url, token, authentication });
    const call = RemoteRequest.start("CreateTaskPushNotificationConfig", this.#url, options);
    await call.once((sdkOptions) => this.#client.createTaskPushNotificationConfig(config, sdkOptions));
  }

  #ask(
    method: string,
    options: RequestOptions,
    work: (sdkOptions: SdkRequestOptions) => Promise<StreamEvent>,
  ): Promise<Answer> {
    const call = RemoteRequest.start(method, this.#url, options);
    return call.once(async (sdkOptions) => {
      const answer = answerOf(await work(sdkOptions), "unknown");
      call.trace.noteTask(answer.taskId);
      return answer;
    });
  }

  async *#follow(
    method: string,
    options: RequestOptions,
    open: (sdkOptions: SdkRequestOptions) => AsyncIterable<a2a.StreamResponse>,
  ) {
    const call = RemoteRequest.start(method, this.#url, options);
    const streams = Boolean((this.card.capabilities as a2a.AgentCapabilities | undefined)?.streaming);
    yield* call.many(async function* (sdkOptions) {
      let state: TaskState = "unknown";
      let isWhole = false;
      for await (const { payload } of open(sdkOptions)) {
        if (!payload) continue;
        const answer = answerOf(payload, state);
        // An agent that can't stream gives one snapshot, in any state.
        isWhole = !streams || !["unknown", "submitted", "working"].includes(answer.state);
        state = answer.state;
        call.trace.noteTask(answer.taskId);
        yield answer;
      }
      if (!isWhole) throw new Error("the stream ended while the task was still running");
    });
  }
}

function requestFor(content: unknown, options: SendOptions): a2a.SendMessageRequest {
  checkKeys("A message", options, SENDING);
  const { skill, taskId = "", contextId = "", wait = true } = options;
  const message = messageWith(content, { messageId: randomUUID(), taskId, contextId, role: a2a.Role.ROLE_USER });
  const metadata = asJson({ ...message.metadata, ...options.metadata, ...(skill !== undefined && { skill }) });
  const configuration = a2a.SendMessageConfiguration.fromJSON({ returnImmediately: !wait });
  return { tenant: "", message: { ...message, metadata }, configuration, metadata: undefined };
}

/** Converts an event to an answer. An artifact update carries no state, so it gets `before`, the state so far. */
function answerOf(event: StreamEvent, before: TaskState): Answer {
  const answer = (
    state: TaskState,
    taskId: string,
    message: a2a.Message | undefined,
    artifacts: Artifact[],
  ): Answer => {
    const parts = message?.parts.map(fromProtocol) ?? [];
    const texts = [...artifacts.map((artifact) => textOf(artifact.parts, "")), textOf(parts, "\n")];
    const { contextId } = event.value;
    return { state, taskId: taskId || undefined, contextId, text: texts.filter(Boolean).join("\n"), parts, artifacts };
  };
  switch (event.$case) {
    case "message":
      return answer("completed", event.value.taskId, event.value, []);
    case "task": {
      const { id, status, artifacts } = event.value;
      return answer(stateNamed(status?.state), id, status?.message, artifacts.map(artifactOf));
    }
    case "statusUpdate":
      return answer(stateNamed(event.value.status?.state), event.value.taskId, event.value.status?.message, []);
    case "artifactUpdate": {
      const { taskId, artifact, append, lastChunk } = event.value;
      return answer(before, taskId, undefined, artifact ? [{ ...artifactOf(artifact), append, lastChunk }] : []);
    }
  }
}

function artifactOf({ artifactId, name, description, metadata, extensions, parts }: a2a.Artifact): Artifact {
  const labels = { ...(name && { name }), ...(description && { description }), ...(metadata && { metadata }) };
  return { artifactId, ...labels, ...(extensions.length > 0 && { extensions }), parts: parts.map(fromProtocol) };
}
