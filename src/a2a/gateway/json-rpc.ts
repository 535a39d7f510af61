// Serves A2A's JSON-RPC binding over HTTP: reads a request, runs its method, and sends the answer, the events or the
// error.
import {
  A2A_ERROR_CODE,
  A2AError,
  ContentTypeNotSupportedError,
  JsonRpcRequestMalformedError,
  RequestMalformedError,
  toJsonRpcError,
} from "@a2a-js/sdk/errors";
import type { ServedRequest } from "../../http/http-server.js";
import { sendJson } from "../../http/refusal.js";
import { gatewayReport, ProtocolTrace } from "../../telemetry/a2a-trace.js";
import { hasCode, LyceumError, RemoteError } from "../../wire/errors.js";
import { AnswerWriter } from "./answer-writer.js";
import { bindingFor, versionOf } from "./bindings.js";
import type { TaskListing } from "./listing/task-listing.js";
import type { RequestContext } from "./message-intake.js";
import { closingError, GatewayRequestHandler } from "./request-handler.js";
import { parseRequest, type RequestId } from "./rpc-request.js";

const STREAMING_METHODS = ["SendStreamingMessage", "SubscribeToTask"];

/** Answers one JSON-RPC request, with JSON or with a stream of events. */
export async function serveRpc(
  { request, response, body, signal }: ServedRequest,
  context: Omit<RequestContext, "noteTask" | "version" | "signal">,
  { listing, takesLegacy }: { listing: TaskListing; takesLegacy: boolean },
): Promise<void> {
  const refuse = (error: object, id: RequestId = null) => sendJson(response, 200, { jsonrpc: "2.0", id, error });
  // Requiring JSON keeps web pages out: a browser posts some other content types across origins without a CORS check.
  if (!/^application\/(a2a\+)?json\s*(;|$)/i.test(request.headers["content-type"] ?? "")) {
    return refuse(toJsonRpcError(new ContentTypeNotSupportedError("The Content-Type must be application/json.")));
  }
  const call = parseRequest(await body());
  if ("error" in call) return refuse(call.error, call.id);
  const { id } = call;
  const binding = bindingFor(versionOf(request), call.method, takesLegacy);
  if (binding instanceof A2AError) return refuse(toJsonRpcError(binding), id);

  const { version } = binding;
  const method = binding.nameOf(call.method);
  const trace = ProtocolTrace.served(method, context.agent.name, context.user, request.headers);
  let failure: unknown;
  const handler = reportingErrors(
    new GatewayRequestHandler({ ...context, version, signal, noteTask: (task) => trace.noteTask(task) }, listing),
    (error) => {
      failure = error;
    },
  );
  const writer = new AnswerWriter(response);
  writer.begin(STREAMING_METHODS.includes(method) ? "events" : "json");
  await trace.run(async () => {
    try {
      const answer = await binding.handle(handler, call.body);
      if (Symbol.asyncIterator in answer) {
        for await (const event of answer) await writer.event(event, signal);
        return writer.end();
      }
      if (failure !== undefined) throw failure;
      if (answer.error) throw unreadable(answer.error);
      writer.end(answer);
    } catch (error) {
      // A caller that hangs up is no fault of the gateway's.
      failure = response.destroyed ? undefined : signal.aborted ? closingError() : error;
      if (failure === undefined) return writer.end();
      // A client of 0.3 that has asked for a stream reads no error but from a stream.
      writer.fail({ jsonrpc: "2.0", id, error: binding.errorBody(publicError(failure)) }, version === "0.3");
    }
  });
  trace.end(failure);
}

/** Our handler did not fail, so this error came from the SDK while it read the request. */
function unreadable(error: object): A2AError {
  const { code, message } = error as { code: number; message: string };
  if (code === A2A_ERROR_CODE.INTERNAL_ERROR) return new RequestMalformedError("The params are not this method's.");
  return new JsonRpcRequestMalformedError({ message, envelopeCode: code });
}

/**
 * Passes each error of the handler to `failed`. The SDK would send any error's message to the caller, but `publicError`
 * must decide what the caller may see.
 */
function reportingErrors(handler: GatewayRequestHandler, failed: (error: unknown) => void): GatewayRequestHandler {
  return new Proxy(handler, {
    get:
      (target, key) =>
      (...args: unknown[]) => {
        const result = Reflect.get(target, key).apply(target, args);
        if (result instanceof Promise) result.catch(failed);
        return result;
      },
  });
}

/**
 * The error to send. The caller may see what an action threw. The framework's own messages name hosts and processes, so
 * they are logged and only their code is sent.
 */
function publicError(error: unknown): A2AError {
  if (error instanceof A2AError) return error;
  if (hasCode(error, "INVALID_ARGUMENT")) return new RequestMalformedError(error.message);
  if (error instanceof RemoteError) return new A2AError(error.message);
  gatewayReport.failed(error);
  const code = error instanceof LyceumError ? error.code : "INTERNAL";
  return new A2AError({ message: `The agent could not answer (${code}).`, metadata: { code } });
}
