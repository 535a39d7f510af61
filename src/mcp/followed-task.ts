// Follows the task that a tool's call has started: passes on its progress and its questions, and gives its result.
import type { CallToolResult, ElicitResult, InputRequiredResult, ServerContext } from "@modelcontextprotocol/server";
import type { TaskUpdate } from "../agent/task.js";
import { MAX_DELAY, onAbort } from "../async/timers.js";
import type { TaskClient } from "../tasks/task-client.js";
import { isAsking } from "../tasks/updates.js";
import { isOpen } from "../tools/task-result.js";
import { plainResult } from "../tools/tool-result.js";
import { hasCode, LyceumError, messageOf } from "../wire/errors.js";
import { ProgressReporter } from "./progress.js";
import { formFor, type QuestionForm } from "./question-form.js";
import { failureText, resultOf, textOf, toolError } from "./results.js";
import type { McpSdk } from "./sdk.js";

/** What a request for a tool is answered with. */
export type ToolOutcome = CallToolResult | InputRequiredResult;

/** The request that waits for a task. */
export interface TaskRequest {
  request: ServerContext["mcpReq"];
  /** Ends the wait, and not the task. */
  signal: AbortSignal;
  maxResultLength: number | undefined;
  /** How the client takes a question: by repeating its request, as a request to it, or not at all. */
  asking: "repeat" | "request" | "never";
  /** In a repeated request, the index of the update whose question it answers. */
  answers: number | undefined;
  /** Gives the token with which the client repeats its request. */
  tokenFor(index: number): Promise<string>;
}

/** In place of a reply: the user declined or dismissed the form. */
const REFUSED = Symbol("refused");

export class FollowedTask {
  constructor(
    private readonly sdk: McpSdk,
    private readonly task: TaskClient,
    private readonly waiting: TaskRequest,
  ) {}

  async outcome(): Promise<ToolOutcome> {
    const { request, signal, answers = -1 } = this.waiting;
    const reporter = new ProgressReporter(request);
    const artifacts: unknown[] = [];
    let last: TaskUpdate | undefined;
    for await (const update of this.task.updates({ signal })) {
      const isNewQuestion = isAsking(update.state) && !isAsking(last?.state ?? "");
      last = update;
      if ("artifact" in update) artifacts.push(update.artifact);
      // What came before the answered question was reported to an earlier request.
      if (update.index > answers && "artifact" in update) await reporter.item(update.artifact);
      if (update.index > answers && "progress" in update) await reporter.progress(update.progress);
      const outcome = isNewQuestion && (await isOpen(this.task, update)) && (await this.#ask(update));
      if (outcome) return outcome;
    }
    if (last?.state !== "completed") throw last?.error;
    return this.#result(last.result, artifacts);
  }

  /** As with `toolsOf`, the artifacts stand in for a missing result. Beside a result, they are further text. */
  #result(value: unknown, artifacts: unknown[]): CallToolResult {
    const { maxResultLength } = this.waiting;
    const result = resultOf(this.sdk, value === undefined && artifacts.length > 0 ? artifacts : value, maxResultLength);
    if (value === undefined || artifacts.length === 0) return result;
    const text = textOf(plainResult({ artifacts }, maxResultLength));
    return { ...result, content: [...result.content, { type: "text", text }] };
  }

  /** Gives the outcome of the request, or nothing if the question has its reply and the task goes on. */
  async #ask(update: TaskUpdate): Promise<ToolOutcome | undefined> {
    const { asking, signal } = this.waiting;
    // The protocol forbids asking for secrets in a form.
    if (update.state === "auth-required") return this.#leftWaiting(update, "Credentials are never asked for here.");
    if (asking === "never") return this.#leftWaiting(update, "This client can't put a question to its user.");
    let reply: unknown;
    try {
      const form = formFor(this.sdk, update.question);
      const answer = asking === "request" ? await this.#elicit(update, form) : this.#answerInRequest(update, form);
      if (!answer) return await this.#inputRequired(update, form);
      reply = answer.action === "accept" ? form.replyIn(answer.content) : REFUSED;
    } catch (error) {
      if (signal.aborted) throw error;
      const why = error instanceof LyceumError ? failureText(error, false) : `The client failed: ${messageOf(error)}`;
      return (await isOpen(this.task, update)) ? this.#leftWaiting(update, why) : undefined;
    }
    // Someone else may have answered meanwhile, and this reply is not meant for a later question.
    if (!(await isOpen(this.task, update))) return undefined;
    if (reply !== REFUSED) return this.#reply(update, reply);
    await this.task.cancel();
    return toolError(`The task was cancelled, since the user did not answer its question: ${textOf(update.question)}`);
  }

  async #reply({ index }: TaskUpdate, reply: unknown): Promise<undefined> {
    await this.task.replyOnce(reply, `mcp ${index}`).catch((error) => {
      // The task has just ended or been answered, which its next update tells.
      if (!hasCode(error, "INVALID_ARGUMENT")) throw error;
    });
  }

  #answerInRequest({ index }: TaskUpdate, { name }: QuestionForm): ElicitResult | undefined {
    const { request, answers } = this.waiting;
    const answer = request.inputResponses?.[name];
    return index === answers && this.sdk.isSpecType.ElicitResult(answer) ? (answer as ElicitResult) : undefined;
  }

  async #inputRequired({ index }: TaskUpdate, { name, params }: QuestionForm): Promise<InputRequiredResult> {
    const inputRequests = { [name]: { method: "elicitation/create" as const, params } };
    return this.sdk.inputRequired({ inputRequests, requestState: await this.waiting.tokenFor(index) });
  }

  /** Sends the form and waits for the user, however long. The form is withdrawn if the task stops asking. */
  async #elicit(question: TaskUpdate, { params }: QuestionForm): Promise<ElicitResult> {
    const { request, signal } = this.waiting;
    const over = new AbortController();
    const withdraw = () => over.abort();
    const unlisten = onAbort(signal, withdraw);
    this.#stopsAsking(question, over.signal).then(withdraw, () => {});
    try {
      signal.throwIfAborted();
      return await request.send({ method: "elicitation/create", params }, { signal: over.signal, timeout: MAX_DELAY });
    } finally {
      unlisten();
      withdraw();
    }
  }

  async #stopsAsking(question: TaskUpdate, signal: AbortSignal): Promise<void> {
    for await (const { index, state } of this.task.updates({ signal })) {
      if (index > question.index && !isAsking(state)) return;
    }
  }

  /** An error, so that no model takes the work for done. A program can still reply to the task by its id. */
  #leftWaiting({ state, question }: TaskUpdate, why: string): CallToolResult {
    const taskId = this.task.id;
    const text = `The task ${taskId} has not finished. It waits for an answer to: ${textOf(question)}\n${why}`;
    const plain = plainResult(question, this.waiting.maxResultLength);
    return { ...toolError(text), structuredContent: { taskId, state, question: plain } };
  }
}
