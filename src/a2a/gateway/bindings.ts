// The two versions of A2A's JSON-RPC binding. The gateway's methods are written for 1.0, and the SDK's compatibility
// layer translates 0.3 to and from them. This file chooses the version, and mends what that layer leaves open.
import type { IncomingMessage } from "node:http";
import { AgentCard } from "@a2a-js/sdk";
import { isLegacyJsonRpcMethod, isV1JsonRpcMethod, legacyJsonRpcToV1Method } from "@a2a-js/sdk/compat/v0_3";
import { LegacyJsonRpcTransportHandler } from "@a2a-js/sdk/compat/v0_3/server";
import {
  type A2AError,
  JsonRpcUnsupportedOperationError,
  toJsonRpcError,
  VersionNotSupportedError,
} from "@a2a-js/sdk/errors";
import { type A2ARequestHandler, JsonRpcTransportHandler, ServerCallContext } from "@a2a-js/sdk/server";
import { quote } from "../../wire/errors.js";
import type { ProtocolVersion } from "../protocol/push-formats.js";

type Body = Record<string, unknown>;
type Answer = { result?: unknown; error?: unknown };

export interface RpcBinding {
  version: ProtocolVersion;
  /** The method's name in 1.0, by which telemetry knows it. */
  nameOf(method: string): string;
  handle(handler: A2ARequestHandler, body: Body): Promise<Answer | AsyncIterable<Answer>>;
  errorBody(error: A2AError): object;
}

const METHOD_NOT_FOUND = -32601;

const CURRENT: RpcBinding = {
  version: "1.0",
  nameOf: (method) => method,
  handle: (handler, body) => new JsonRpcTransportHandler(handler).handle(body, new ServerCallContext()),
  errorBody: toJsonRpcError,
};

const LEGACY: RpcBinding = {
  version: "0.3",
  nameOf: (method) => (isLegacyJsonRpcMethod(method) ? legacyJsonRpcToV1Method(method) : method),
  async handle(handler, body) {
    const request = { ...body, params: withLegacyDefaults(body.params) };
    const answer = await new LegacyJsonRpcTransportHandler(handler).handle(request, new ServerCallContext());
    return Symbol.asyncIterator in answer && body.method === "message/stream" ? finalAtQuestion(answer) : answer;
  },
  errorBody: LegacyJsonRpcTransportHandler.mapToLegacyJSONRPCError,
};

/** The version that a request names, without its patch number. The specification says that none means 0.3. */
export function versionOf({ headers, url = "" }: IncomingMessage): string {
  const named = String(headers["a2a-version"] || /[?&]A2A-Version=([^&]+)/i.exec(url)?.[1] || "0.3");
  return /^(\d+\.\d+)\.\d+$/.exec(named)?.[1] ?? named;
}

/** The binding for a request, or the error to answer with. The advice fits the version that the method belongs to. */
export function bindingFor(version: string, method: string, takesLegacy: boolean): RpcBinding | A2AError {
  const isLegacyMethod = isLegacyJsonRpcMethod(method);
  if (version === "1.0" && !isLegacyMethod) return CURRENT;
  if (version === "0.3" && takesLegacy && !isV1JsonRpcMethod(method)) return LEGACY;
  const advice =
    isLegacyMethod && !takesLegacy
      ? "This agent speaks only A2A 1.0, so it needs a client of that version."
      : `Send the header "A2A-Version: ${isLegacyMethod ? "0.3" : "1.0"}".`;
  const message = `This agent has no method ${quote(method)} in A2A ${quote(version)}. ${advice}`;
  return version === "1.0"
    ? new JsonRpcUnsupportedOperationError({ message, envelopeCode: METHOD_NOT_FOUND })
    : new VersionNotSupportedError(message);
}

/** A card in the JSON of 0.3. The SDK exports no function for that, but its answer to this method is one. */
export async function legacyCardOf(card: AgentCard): Promise<Body> {
  const handler = { getAuthenticatedExtendedAgentCard: async () => card } as Partial<A2ARequestHandler>;
  const request = { jsonrpc: "2.0", id: 0, method: "agent/getAuthenticatedExtendedCard" };
  const { result, error } = (await LEGACY.handle(handler as A2ARequestHandler, request)) as Answer;
  if (error) throw new Error(`The card has no form in A2A 0.3: ${JSON.stringify(error)}`);
  return result as Body;
}

/** All that the compatibility layer reads from a card before it opens a stream. */
export const STREAMING_CARD: AgentCard = AgentCard.fromJSON({ capabilities: { streaming: true } });

/**
 * Servers of 0.3 wait for a task unless `blocking` is false, but the layer would wait only if it is true. And of a push
 * configuration's `schemes` it uses the first, but would print the others to the console. A null field counts as absent,
 * as it does in 1.0.
 */
function withLegacyDefaults(value: unknown, key = ""): unknown {
  if (typeof value !== "object" || value === null || key === "data" || key === "metadata") return value;
  if (Array.isArray(value))
    return key === "schemes" ? value.slice(0, 1) : value.map((item) => withLegacyDefaults(item));
  const fields = Object.entries(value).filter(([name, inner]) => inner !== null || name === "data");
  const given = Object.fromEntries(fields.map(([name, inner]) => [name, withLegacyDefaults(inner, name)]));
  return key === "configuration" ? { blocking: true, ...given } : given;
}

/** In 0.3 the last event of a stream has `final`. The layer sets that when a task ends, but not when it asks. */
async function* finalAtQuestion(answers: AsyncIterable<Answer>): AsyncIterable<Answer> {
  for await (const answer of answers) {
    const event = answer.result as { kind: string; status?: { state: string } };
    const asks = event.kind === "status-update" && event.status?.state.endsWith("-required");
    yield asks ? { ...answer, result: { ...event, final: true } } : answer;
  }
}
