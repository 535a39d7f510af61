// Serves `tools/call`: calls the tool's action, waits for its stream or task, and cancels it when the client does.
import type { ServerContext } from "@modelcontextprotocol/server";
import { onAbort, pause } from "../async/timers.js";
import { withSettings } from "../handle/handle-proxy.js";
import type { TaskClient } from "../tasks/task-client.js";
import { McpCallTrace } from "../telemetry/on-demand/mcp-trace.js";
import { startTask } from "../tools/task-result.js";
import { isStream, isTask } from "../tools/tool-call.js";
import { streamResult } from "../tools/tool-result.js";
import type { AskedQuestion, AskedQuestions } from "./asked-questions.js";
import { FollowedTask, type TaskRequest, type ToolOutcome } from "./followed-task.js";
import { ProgressReporter } from "./progress.js";
import { failureText, isForCaller, resultOf, structuredResult, toolError } from "./results.js";
import type { McpSdk } from "./sdk.js";
import type { OfferedTool } from "./tool-catalog.js";

/** Over stdio, clients on version 1 of the SDK drop progress that they read together with the result. */
const AFTER_PROGRESS = 25;

/** One request for a tool, and who made it. */
export interface ToolRequest {
  tool: OfferedTool;
  input: unknown;
  request: ServerContext["mcpReq"];
  asking: TaskRequest["asking"];
  /** Whom the server authenticated. */
  caller: string | undefined;
  /** The client is on stdio, and so runs as the same user. */
  isLocal: boolean;
}

export interface ToolCallServices {
  sdk: McpSdk;
  questions: AskedQuestions;
  task(id: string): TaskClient;
  maxResultLength: number | undefined;
}

/** The calls that one server has open. */
export class ToolCalls {
  readonly #stopped = new AbortController();

  constructor(private readonly services: ToolCallServices) {}

  /** Ends every call with an error, since the server is closing. Their tasks go on. */
  stop(): void {
    this.#stopped.abort();
  }

  async serve(call: ToolRequest): Promise<ToolOutcome> {
    const { tool, input, request, caller, isLocal } = call;
    const method = `${tool.source.description.type}/${tool.action.name}`;
    const trace = new McpCallTrace({ ...tool, method }, { caller, isLocal, meta: request._meta });
    const ended = new AbortController();
    const unlistens = [request.signal, this.#stopped.signal].map((signal) => {
      if (signal.aborted) ended.abort();
      return onAbort(signal, () => ended.abort());
    });
    let task: TaskClient | undefined;
    try {
      trace.began(input ?? {});
      const asked = await this.#askedBefore(call);
      const value = asked ? this.services.task(asked.task) : await this.#start(call, ended.signal, trace);
      if (isTask(value)) {
        task = value;
        trace.noteTask(task.id);
      }
      const outcome = await this.#outcomeOf(value, call, ended.signal, asked);
      if (!outcome.isError && "content" in outcome) trace.returned(outcome.structuredContent ?? outcome.content);
      const sentProgress = request._meta?.progressToken !== undefined && (task !== undefined || isStream(value));
      if (sentProgress && isLocal) await pause(AFTER_PROGRESS);
      return outcome;
    } catch (error) {
      if (error instanceof this.services.sdk.ProtocolError) throw error;
      if (ended.signal.aborted) return await this.#endedEarly(task);
      if (!isForCaller(error)) trace.failed(error);
      return toolError(failureText(tool.explain(error), isLocal));
    } finally {
      for (const unlisten of unlistens) unlisten();
    }
  }

  /** The question that this request answers, if it is a repeat of an earlier one. */
  async #askedBefore({ request, caller, tool }: ToolRequest): Promise<AskedQuestion | undefined> {
    const { sdk, questions } = this.services;
    const token = request.requestState<string>();
    if (token === undefined) return undefined;
    const asked = await questions.find({ caller, tool: tool.name }, token);
    if (asked) return asked;
    throw new sdk.ProtocolError(sdk.INVALID_PARAMS, "The requestState is wrong or has expired. Call the tool anew.");
  }

  async #start({ tool, input, caller }: ToolRequest, ended: AbortSignal, trace: McpCallTrace): Promise<unknown> {
    const { args, key } = tool.read(input);
    const handle = tool.source.handleFor(key, caller);
    const call = (signal: AbortSignal) => {
      const settled = withSettings(handle, { ifOffline: "fail", signal, headers: trace.headers });
      return trace.run(() => settled.$call(tool.action.name, ...args));
    };
    return tool.action.kind === "task" ? startTask(call, ended) : call(ended);
  }

  /** The value decides, and not the action's kind: a plain action may pass on another's stream or task. */
  async #outcomeOf(value: unknown, call: ToolRequest, signal: AbortSignal, asked: AskedQuestion | undefined) {
    const { sdk, questions, maxResultLength } = this.services;
    const { request, asking, caller, tool } = call;
    if (isStream(value)) {
      const reporter = new ProgressReporter(request);
      return structuredResult(await streamResult(value, maxResultLength, (item) => reporter.item(item)));
    }
    if (!isTask(value)) return resultOf(sdk, value, maxResultLength);
    const tokenFor = (index: number) => questions.add({ caller, tool: tool.name }, { task: value.id, index });
    const waiting = { request, signal, maxResultLength, asking, answers: asked?.index, tokenFor };
    return new FollowedTask(sdk, value, waiting).outcome();
  }

  /** The outcome after a cancel or a stop. The SDK sends none for a request that was cancelled. */
  async #endedEarly(task: TaskClient | undefined): Promise<ToolOutcome> {
    if (!this.#stopped.signal.aborted) await task?.cancel().catch(() => {});
    const fate = task ? `Its task ${task.id} goes on.` : "It may have had its effect.";
    return toolError(`The server stopped before the call ended. ${fate}`);
  }
}
