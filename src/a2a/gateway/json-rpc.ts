// Serves A2A's JSON-RPC binding over HTTP: reads a request, runs its method, and sends the answer, the events or the
// error.
import { once } from "node:events";
import type { ServerResponse } from "node:http";
import { A2A_PROTOCOL_VERSION, formatSSEErrorEvent, formatSSEEvent, SSE_HEADERS } from "@a2a-js/sdk";
import {
  A2A_ERROR_CODE,
  A2AError,
  ContentTypeNotSupportedError,
  RequestMalformedError,
  toJsonRpcError,
  VersionNotSupportedError,
} from "@a2a-js/sdk/errors";
import { JsonRpcTransportHandler, ServerCallContext } from "@a2a-js/sdk/server";
import type { ServedRequest } from "../../http/http-server.js";
import { sendJson } from "../../http/refusal.js";
import { gatewayReport, ProtocolTrace } from "../../telemetry/a2a-trace.js";
import { hasCode, LyceumError, RemoteError } from "../../wire/errors.js";
import { GatewayRequestHandler, type RequestContext } from "./request-handler.js";
import { parseRequest, type RequestId } from "./rpc-request.js";

/** Milliseconds between the comments that keep an event stream open. Proxies close one that is silent for long. */
const HEARTBEAT = 15_000;

/** Answers one JSON-RPC request, with JSON or with a stream of events. */
export async function serveRpc(
  { request, response, body }: ServedRequest,
  context: Omit<RequestContext, "noteTask">,
): Promise<void> {
  const refuse = (error: object, id: RequestId = null) => sendJson(response, 200, { jsonrpc: "2.0", id, error });
  // Requiring JSON keeps web pages out: a browser posts some other content types across origins without a CORS check.
  if (!/^application\/(a2a\+)?json\s*(;|$)/i.test(request.headers["content-type"] ?? "")) {
    return refuse(toJsonRpcError(new ContentTypeNotSupportedError("The Content-Type must be application/json.")));
  }
  const call = parseRequest(await body());
  if ("error" in call) return refuse(call.error, call.id);
  const { id, method } = call;
  const version = request.headers["a2a-version"] ?? /[?&]A2A-Version=([^&]*)/.exec(request.url ?? "")?.[1];
  if (!/^1\.0(\.\d+)?$/.test(String(version))) {
    const message = `This agent speaks A2A ${A2A_PROTOCOL_VERSION}. Send the header "A2A-Version: ${A2A_PROTOCOL_VERSION}".`;
    return refuse(toJsonRpcError(new VersionNotSupportedError(message)), id);
  }

  const trace = ProtocolTrace.served(method, context.agent.name, context.user, request.headers);
  let failure: unknown;
  const handler = reportingErrors(
    new GatewayRequestHandler({ ...context, noteTask: (task) => trace.noteTask(task) }),
    (error) => {
      failure = error;
    },
  );
  await trace.run(async () => {
    try {
      const answer = await new JsonRpcTransportHandler(handler).handle(call.body, new ServerCallContext());
      if (Symbol.asyncIterator in answer) return await sendEvents(response, answer, context.signal);
      if (failure !== undefined) throw failure;
      const { code, message } = (answer.error ?? {}) as { code?: number; message?: string };
      // Our handler did not fail, so this error came from the SDK while it read the parameters.
      if (code === A2A_ERROR_CODE.INTERNAL_ERROR) throw new RequestMalformedError("The params are not this method's.");
      if (code) failure = new RequestMalformedError(message);
      sendJson(response, 200, answer);
    } catch (error) {
      failure = error;
      // A caller that hangs up is no fault of the gateway's.
      if (context.signal.aborted) {
        failure = undefined;
        response.destroy();
      } else if (!response.headersSent) refuse(publicError(error), id);
      else response.end(formatSSEErrorEvent({ jsonrpc: "2.0", id, error: publicError(error) }));
    }
  });
  trace.end(failure);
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
function publicError(error: unknown): object {
  if (error instanceof A2AError) return toJsonRpcError(error);
  if (hasCode(error, "INVALID_ARGUMENT")) return toJsonRpcError(new RequestMalformedError(error.message));
  if (error instanceof RemoteError) return toJsonRpcError(new A2AError(error.message));
  gatewayReport.failed(error);
  const code = error instanceof LyceumError ? error.code : "INTERNAL";
  return toJsonRpcError(new A2AError({ message: `The agent could not answer (${code}).`, metadata: { code } }));
}

/**
 * Sends server-sent events. The headers wait for the first one, so that an earlier failure can still be a plain JSON
 * error.
 */
async function sendEvents(response: ServerResponse, events: AsyncIterable<unknown>, signal: AbortSignal) {
  const heartbeat = setInterval(() => response.headersSent && response.write(":\n\n"), HEARTBEAT);
  try {
    for await (const event of events) {
      if (!response.headersSent) response.writeHead(200, SSE_HEADERS);
      if (!response.write(formatSSEEvent(event))) await once(response, "drain", { signal });
    }
    response.end();
  } finally {
    clearInterval(heartbeat);
  }
}
