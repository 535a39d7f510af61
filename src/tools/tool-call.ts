// One call of a tool: from the model's input to the action, and from whatever the action gives to a result.
import type { HandleControls } from "../agent/handle.js";
import { scopes } from "../agent/scope.js";
import { after, onAbort } from "../async/timers.js";
import { optionsOf } from "../handle/handle-proxy.js";
import type { TaskClient } from "../tasks/task-client.js";
import { traceTool } from "../telemetry/on-demand/tool-trace.js";
import { hasCode, LyceumError, quote } from "../wire/errors.js";
import { REFERENCE, type Reference } from "../wire/tags.js";
import { startTask, taskResult } from "./task-result.js";
import type { ToolDefinition, ToolSource } from "./tool-definitions.js";
import { objectOf } from "./tool-input.js";
import { plainResult, streamResult } from "./tool-result.js";
import type { ToolCallOptions, ToolsOptions } from "./types.js";

/** An agent whose tools are called through a handle. */
export interface HandleToolSource extends ToolSource {
  handle: HandleControls;
}

/** Calls the tool's action inside the tool's span. */
export function callTool(
  tool: ToolDefinition<HandleToolSource>,
  given: unknown,
  options: ToolsOptions & ToolCallOptions,
): Promise<unknown> {
  const { name, description, source, action } = tool;
  const method = `${source.description.type}/${action.name}`;
  return traceTool({ name, description, method, callId: options.toolCallId }, async (record) => {
    const input = objectOf(name, given);
    record("arguments", input);
    const result = await resultOf(tool, tool.read(input).args, options);
    record("result", result);
    return result;
  });
}

async function resultOf(
  { name, source: { handle }, action, explain }: ToolDefinition<HandleToolSource>,
  args: unknown[],
  { id, signal, abortSignal, onQuestion, maxResultLength }: ToolsOptions & ToolCallOptions,
): Promise<unknown> {
  // `$with` refuses what is no signal or no id.
  handle.$with({ id, signal: signal ?? abortSignal });
  const { timeout, signal: ofHandle } = optionsOf(handle);
  const startedAt = performance.now();
  const stop = new AbortController();
  const cleanUps = [signal ?? abortSignal, ofHandle, scopes.getStore()?.inherited?.signal]
    .filter((each) => each !== undefined)
    .map((each) => {
      const cancel = () => stop.abort(cancelled(name, each.reason));
      if (each.aborted) cancel();
      return onAbort(each, cancel);
    });
  try {
    const call = (signal: AbortSignal) => handle.$with({ id, signal }).$call(action.name, ...args);
    const value: unknown = await (action.kind === "task" ? startTask(call, stop.signal) : call(stop.signal));
    // The value decides, and not the action's kind: a plain action may pass on another's stream or task.
    if (isStream(value)) return await streamResult(value, maxResultLength);
    if (!isTask(value)) return plainResult(value, maxResultLength);
    // A handle's timeout covers only the start of a task, but a tool's call lasts until its end.
    if (timeout !== undefined) {
      cleanUps.push(after(startedAt + timeout - performance.now(), () => stop.abort(timedOut(name, timeout))));
    }
    const answer = onQuestion && ((question: unknown) => onQuestion(question, { tool: name, taskId: value.id }));
    const result = await taskResult(value, { signal: stop.signal, isNamed: id !== undefined, answer });
    return plainResult(result, maxResultLength);
  } catch (error) {
    throw explain(error);
  } finally {
    for (const cleanUp of cleanUps) cleanUp();
  }
}

export function isStream(value: unknown): value is AsyncIterable<unknown> {
  return typeof (value as AsyncIterable<unknown> | undefined)?.[Symbol.asyncIterator] === "function";
}

/** It may be of another copy of the package. */
export function isTask(value: unknown): value is TaskClient {
  return (value as { [REFERENCE]?: Reference } | undefined)?.[REFERENCE]?.[0] === "Task";
}

function cancelled(tool: string, cause: unknown): LyceumError {
  if (hasCode(cause, "TIMEOUT")) {
    return new LyceumError("TIMEOUT", `The tool ${quote(tool)} passed the deadline of its caller.`, { cause });
  }
  return new LyceumError("CANCELLED", `The tool ${quote(tool)} was cancelled.`, { cause });
}

function timedOut(tool: string, ms: number): LyceumError {
  return new LyceumError("TIMEOUT", `The task of tool ${quote(tool)} did not end in ${ms} ms, and was cancelled.`);
}
