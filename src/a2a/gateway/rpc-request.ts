// Parses and checks the body of a JSON-RPC request, before the SDK sees it.
import { A2A_ERROR_CODE } from "@a2a-js/sdk/errors";

/** The id of a JSON-RPC request. */
export type RequestId = string | number | null;

/** A request that the SDK can be given, or the error to answer with. */
export type ParsedRequest =
  | { id: RequestId; method: string; body: Record<string, unknown> }
  | { id: RequestId; error: { code: number; message: string } };

const MAX_NESTING = 100;
const CONTENTS = ["text", "data", "raw", "url"];
const TEXTS = "id taskId contextId messageId text raw url mediaType filename token scheme credentials pageToken";
/**
 * The JSON type that each known field must have. The SDK would coerce a wrong one, so that an object became "[object
 * Object]" and "false" became true.
 */
const TYPES = new Map([
  ...TEXTS.split(" ").map((field) => [field, "string"] as const),
  ...["returnImmediately", "includeArtifacts"].map((field) => [field, "boolean"] as const),
  ...["message", "configuration", "metadata", "authentication", "taskPushNotificationConfig"].map(
    (field) => [field, "object"] as const,
  ),
]);

/** Reads a request's body. */
export function parseRequest(bytes: Buffer): ParsedRequest {
  let body: Record<string, unknown> | null;
  try {
    body = JSON.parse(bytes.toString());
  } catch {
    return { id: null, error: { code: A2A_ERROR_CODE.PARSE_ERROR, message: "The body is not JSON." } };
  }
  const { jsonrpc, method, id = null, params = {} } = body ?? {};
  if (jsonrpc !== "2.0" || typeof method !== "string" || !isId(id)) {
    const message = "The body is not one JSON-RPC 2.0 request.";
    return { id: isId(id) ? id : null, error: { code: A2A_ERROR_CODE.INVALID_REQUEST, message } };
  }
  const message = isDeeperThan(params, MAX_NESTING)
    ? `The params are nested more than ${MAX_NESTING} deep.`
    : faultIn(params, "params");
  if (message) return { id, error: { code: A2A_ERROR_CODE.INVALID_PARAMS, message } };
  return { id, method, body: { ...body, params } };
}

function isId(id: unknown): id is RequestId {
  return id === null || typeof id === "string" || Number.isInteger(id);
}

function isDeeperThan(value: unknown, depth: number): boolean {
  if (typeof value !== "object" || value === null) return false;
  return depth === 0 || Object.values(value).some((inner) => isDeeperThan(inner, depth - 1));
}

/** Describes the first field that has a wrong type. Unknown fields pass, since a later version of A2A may add some. */
function faultIn(value: unknown, path: string): string | undefined {
  for (const [key, inner] of Object.entries(typeof value === "object" ? (value ?? {}) : {})) {
    const field = key.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
    const type = TYPES.get(field);
    const where = `${path}.${field}`;
    if (type && inner !== null && (typeof inner !== type || Array.isArray(inner)))
      return `${where} must be a JSON ${type}.`;
    const fault =
      field === "parts"
        ? faultInParts(inner, where)
        : type === "object" && field !== "metadata" && faultIn(inner, where);
    if (fault) return fault;
  }
  return undefined;
}

function faultInParts(parts: unknown, path: string): string | undefined {
  if (!Array.isArray(parts)) return `${path} must be a JSON array.`;
  for (const [index, part] of parts.entries()) {
    const where = `${path}[${index}]`;
    if (CONTENTS.filter((kind) => part?.[kind] != null).length !== 1) {
      return `${where} must have exactly one of text, data, raw and url.`;
    }
    const fault = faultIn(part, where);
    if (fault) return fault;
    if (/[^\w+/=\r\n-]/.test(part.raw ?? "")) return `${where}.raw must be base64.`;
  }
  return undefined;
}
