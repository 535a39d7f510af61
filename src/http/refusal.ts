// Whole HTTP answers: a JSON body, and the refusal of a request that never reaches an agent.
import type { ServerResponse } from "node:http";

/** JSON-RPC's error codes. Both A2A and MCP are JSON-RPC, so their clients can read a refusal in that form. */
const INVALID_REQUEST = -32600;
const INTERNAL_ERROR = -32603;

export const JSON_HEADERS = { "content-type": "application/json", "x-content-type-options": "nosniff" };

/** Throw it to answer a request with an HTTP error. The caller sees the message. */
export class HttpRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
  }
}

export function sendJson(response: ServerResponse, status: number, body: unknown, headers = {}): void {
  const text = JSON.stringify(body);
  response.writeHead(status, { ...JSON_HEADERS, ...headers });
  response.end(text);
}

/** If an answer has begun already, all that can be done is to cut it. */
export function sendRefusal(response: ServerResponse, { status, message, headers }: HttpRefusal): void {
  const code = status < 500 ? INVALID_REQUEST : INTERNAL_ERROR;
  if (response.headersSent) response.destroy();
  else sendJson(response, status, { jsonrpc: "2.0", id: null, error: { code, message } }, headers);
}
