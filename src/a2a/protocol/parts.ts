// Converts between the values that actions take and give, and the "parts" of which A2A messages and artifacts consist.
import type * as a2a from "@a2a-js/sdk";
import { hasCode, LyceumError, messageOf } from "../../wire/errors.js";
import { toJson } from "../../wire/json.js";
import type { Artifact, Part } from "../types.js";

type FieldChecks = Record<string, (value: unknown) => boolean>;

const KINDS = ["text", "data", "raw", "url"] as const;

const isText = (value: unknown) => typeof value === "string";
const isFlag = (value: unknown) => typeof value === "boolean";
const isTexts = (value: unknown) => Array.isArray(value) && value.every(isText);
const isRecord = (value: unknown) => Object.prototype.toString.call(value) === "[object Object]";

const PART_FIELDS: FieldChecks = {
  text: isText,
  data: () => true,
  raw: (value) => value instanceof Uint8Array,
  url: isText,
  mediaType: isText,
  filename: isText,
  metadata: isRecord,
};
const ARTIFACT_FIELDS: FieldChecks = {
  parts: (value) => Array.isArray(value) && value.every(isPart),
  artifactId: isText,
  name: isText,
  description: isText,
  metadata: isRecord,
  append: isFlag,
  lastChunk: isFlag,
  extensions: isTexts,
  referenceTaskIds: isTexts,
  role: (value) => value === "agent",
};

/** Whether an object has no other fields than these, each of the right type. A field that is null counts as absent. */
function hasOnly(value: unknown, fields: FieldChecks): value is Record<string, unknown> {
  if (!isRecord(value)) return false;
  return Object.entries(value as object).every(
    ([key, inner]) => Object.hasOwn(fields, key) && (inner == null || fields[key]?.(inner)),
  );
}

/** Whether a part has exactly one kind of content. `data: null` is content only where there is no other. */
export function hasOneContent(part: Record<string, unknown> | null): boolean {
  const count = KINDS.filter((kind) => part?.[kind] != null).length;
  return count === 1 || (count === 0 && part?.data === null);
}

function isPart(value: unknown): value is Part {
  return hasOnly(value, PART_FIELDS) && hasOneContent(value);
}

/**
 * Whether a value is a file: bytes, or a URL with a media type or a file name. An object with only a `url` is ordinary
 * data.
 */
function isFile(value: unknown): value is Part {
  return isPart(value) && Boolean(value.raw || (value.url && (value.mediaType || value.filename)));
}

/** Without parts, only a chunk that names its artifact is one. `{ parts: [] }` alone is ordinary data. */
function isArtifact(value: unknown): value is Artifact {
  if (!hasOnly(value, ARTIFACT_FIELDS) || !Array.isArray(value.parts)) return false;
  return value.parts.length > 0 || Boolean(value.artifactId);
}

/** Any value as parts: text, a file, data, or the parts that it already has. */
export function contentOf(value: unknown): Artifact {
  // A2A allows no message or artifact without parts, so where there is nothing, an empty text is sent.
  if (isArtifact(value)) return value.parts.length > 0 ? value : { ...value, parts: [{ text: "" }] };
  if (value === undefined || typeof value === "string") return { parts: [{ text: value ?? "" }] };
  if (isFile(value)) return { parts: [value] };
  return { parts: [value instanceof Uint8Array ? { raw: value } : { data: value }] };
}

/**
 * The arguments that parts stand for: one for each, except that consecutive text parts are joined. A file stays a part.
 */
export function valuesOf(parts: Part[]): unknown[] {
  const values: unknown[] = [];
  for (const [index, part] of parts.entries()) {
    if (part.text !== undefined && parts[index - 1]?.text !== undefined) values.push(`${values.pop()}\n${part.text}`);
    else values.push(part.text ?? (part.data === undefined ? part : part.data));
  }
  return values;
}

/** The text parts, joined. */
export function textOf(parts: Part[], separator: string): string {
  return parts.flatMap(({ text }) => text ?? []).join(separator);
}

/** A value in the form that JSON gives it. */
export function asJson<T>(value: T): T {
  if (typeof value === "function" || typeof value === "symbol") {
    throw new LyceumError("UNSERIALIZABLE", `A ${typeof value} has no JSON form. Send text, data or a file.`);
  }
  return value === undefined ? value : JSON.parse(toJson(value));
}

/** Converts a plain part to the SDK's form. */
export function toProtocol({ text, data, raw, url, mediaType, filename, metadata }: Part): a2a.Part {
  const labels = { mediaType: mediaType ?? "", filename: filename ?? "", metadata: asJson(metadata ?? undefined) };
  const part = (content: a2a.Part["content"]) => ({ content, ...labels });
  if (raw) return part({ $case: "raw", value: Buffer.from(raw.buffer, raw.byteOffset, raw.byteLength) });
  if (url != null) return part({ $case: "url", value: url });
  if (text != null) return part({ $case: "text", value: text });
  const value = asJson(data);
  // JSON would turn NaN and an invalid date into null, so they are sent as text.
  return part(value === null && data !== null ? { $case: "text", value: String(data) } : { $case: "data", value });
}

/** The SDK reads `data: null` as a part without content. This puts it back. */
export function withNullData(part: a2a.Part): a2a.Part & { content: object } {
  return { ...part, content: part.content ?? { $case: "data", value: null } };
}

/** Converts a part from the SDK's form to a plain one. */
export function fromProtocol(part: a2a.Part): Part {
  const { content, mediaType, filename, metadata } = withNullData(part);
  return {
    [content.$case]: content.$case === "raw" ? new Uint8Array(content.value) : content.value,
    ...(mediaType && { mediaType }),
    ...(filename && { filename }),
    ...(metadata && { metadata }),
  };
}

/** A value as a message. */
export function messageWith(
  value: unknown,
  head: Pick<a2a.Message, "messageId" | "contextId" | "taskId" | "role">,
): a2a.Message {
  const content = contentOf(value);
  return { ...head, ...bodyOf(content), referenceTaskIds: content.referenceTaskIds ?? [] };
}

/** The fields that messages and artifacts share, in the SDK's form. */
export function bodyOf({
  parts,
  metadata,
  extensions,
}: Artifact): Pick<a2a.Message, "parts" | "metadata" | "extensions"> {
  return { parts: parts.map(toProtocol), metadata: asJson(metadata ?? undefined), extensions: extensions ?? [] };
}

/**
 * Converts a value, or else a note that says why it has no JSON form. One such value must not make the whole task
 * unreadable.
 */
export function convertOrOmit<T>(value: unknown, convert: (value: unknown) => T): T {
  try {
    return convert(value);
  } catch (error) {
    if (!hasCode(error, "UNSERIALIZABLE")) throw error;
    return convert({ parts: [{ text: messageOf(error), metadata: { omitted: true } }] });
  }
}
