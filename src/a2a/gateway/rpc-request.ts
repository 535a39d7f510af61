// Parses and checks the body of a JSON-RPC request, before the SDK sees it.
import { isLegacyJsonRpcMethod } from "@a2a-js/sdk/compat/v0_3";
import { A2A_ERROR_CODE } from "@a2a-js/sdk/errors";
import { hasOneContent } from "../protocol/parts.js";

/** The id of a JSON-RPC request. */
export type RequestId = string | number | null;

/** A request that the SDK can be given, or the error to answer with. */
export type ParsedRequest =
  | { id: RequestId; method: string; body: Record<string, unknown> }
  | { id: RequestId; error: { code: number; message: string } };

/** Says what is wrong with the content of a part, in one version of A2A. */
type PartCheck = (part: Record<string, unknown> | null, path: string) => string | undefined;

const MAX_NESTING = 100;
/** The names in these lists are those of both versions of A2A. */
const TEXTS = [
  ...["id", "taskId", "contextId", "messageId", "pageToken", "pushNotificationConfigId"],
  ...["text", "raw", "url", "mediaType", "filename", "bytes", "uri", "mimeType", "name"],
  ...["token", "scheme", "credentials"],
];
const FLAGS = ["returnImmediately", "includeArtifacts", "blocking"];
const OBJECTS = [
  ...["message", "configuration", "metadata", "file"],
  ...["authentication", "taskPushNotificationConfig", "pushNotificationConfig"],
];
const TEXT_LISTS = ["referenceTaskIds", "extensions", "acceptedOutputModes", "schemes"];
/**
 * The JSON type that each known field must have. The SDK would coerce a wrong one, so that an object became "[object
 * Object]" and "false" became true.
 */
const TYPES = new Map([
  ...TEXTS.map((field) => [field, "string"] as const),
  ...FLAGS.map((field) => [field, "boolean"] as const),
  ...OBJECTS.map((field) => [field, "object"] as const),
  ...TEXT_LISTS.map((field) => [field, "array of strings"] as const),
]);

/** Reads a request's body. */
export function parseRequest(bytes: Buffer): ParsedRequest {
  let body: Record<string, unknown> | null;
  try {
    body = JSON.parse(bytes.toString());
  } catch {
    return { id: null, error: { code: A2A_ERROR_CODE.PARSE_ERROR, message: "The body is not JSON." } };
  }
  const { jsonrpc, method, id = null } = body ?? {};
  const params = body?.params ?? {};
  if (jsonrpc !== "2.0" || typeof method !== "string" || !isId(id)) {
    const message = "The body is not one JSON-RPC 2.0 request.";
    return { id: isId(id) ? id : null, error: { code: A2A_ERROR_CODE.INVALID_REQUEST, message } };
  }
  const message = isDeeperThan(params, MAX_NESTING)
    ? `The params are nested more than ${MAX_NESTING} deep.`
    : faultIn(params, "params", isLegacyJsonRpcMethod(method) ? faultInLegacyPart : faultInPart);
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
function faultIn(value: unknown, path: string, checkPart: PartCheck): string | undefined {
  for (const [key, inner] of Object.entries(typeof value === "object" ? (value ?? {}) : {})) {
    if (inner === null) continue;
    const field = key.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
    const type = TYPES.get(field);
    const where = `${path}.${field}`;
    if (type && typeOf(inner) !== type) return `${where} must be a JSON ${type}.`;
    if ((field === "raw" || field === "bytes") && !isBase64(inner)) return `${where} must be base64.`;
    const fault =
      field === "parts"
        ? faultInParts(inner, where, checkPart)
        : type === "object" && field !== "metadata" && faultIn(inner, where, checkPart);
    if (fault) return fault;
  }
  return undefined;
}

function typeOf(value: unknown): string {
  if (!Array.isArray(value)) return typeof value;
  return value.every((item) => typeof item === "string") ? "array of strings" : "array";
}

/** Either alphabet, with or without padding. Node would decode anything, and drop what does not fit. */
function isBase64(text: string): boolean {
  const digits = text.replace(/[\r\n]/g, "").replace(/==?$/, "");
  return !/[^\w+/-]/.test(digits) && digits.length % 4 !== 1;
}

function faultInParts(parts: unknown, path: string, checkPart: PartCheck): string | undefined {
  if (!Array.isArray(parts)) return `${path} must be a JSON array.`;
  for (const [index, part] of parts.entries()) {
    const where = `${path}[${index}]`;
    const fault = checkPart(part, where) ?? faultIn(part, where, checkPart);
    if (fault) return fault;
  }
  return undefined;
}

const faultInPart: PartCheck = (part, path) =>
  hasOneContent(part) ? undefined : `${path} must have exactly one of text, data, raw and url.`;

const faultInLegacyPart: PartCheck = (part, path) => {
  const { bytes, uri } = (part?.file ?? {}) as Record<string, unknown>;
  if (part?.kind === "text") return part.text == null ? `${path} must have a text.` : undefined;
  if (part?.kind === "data") return part.data === undefined ? `${path} must have data.` : undefined;
  if (part?.kind !== "file") return `${path}.kind must be "text", "data" or "file".`;
  return (bytes == null) === (uri == null) ? `${path}.file must have exactly one of bytes and uri.` : undefined;
};
