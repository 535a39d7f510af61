// Converts between the values that actions take and give, and the "parts" of which A2A messages and artifacts consist.
import type * as a2a from "@a2a-js/sdk";
import { LyceumError } from "../../wire/errors.js";
import { toJson } from "../../wire/json.js";
import type { Artifact, Part } from "../types.js";

const KINDS = ["text", "data", "raw", "url"] as const;
const PART_KEYS = new Set<string>([...KINDS, "mediaType", "filename", "metadata"]);
const ARTIFACT_KEYS = new Set(["parts", "artifactId", "name", "description", "metadata", "append", "lastChunk"]);

function hasOnly(value: unknown, keys: Set<string>): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && Object.keys(value).every((key) => keys.has(key));
}

function isPart(value: unknown): value is Part {
  if (!hasOnly(value, PART_KEYS) || KINDS.filter((kind) => value[kind] != null).length !== 1) return false;
  const texts = [value.text, value.url, value.mediaType, value.filename];
  return (
    texts.every((text) => typeof (text ?? "") === "string") && (value.raw == null || value.raw instanceof Uint8Array)
  );
}

/**
 * Whether a value is a file: bytes, or a URL with a media type or a file name. An object with only a `url` is ordinary
 * data.
 */
function isFile(value: unknown): value is Part {
  return isPart(value) && Boolean(value.raw || (value.url && (value.mediaType || value.filename)));
}

function isArtifact(value: unknown): value is Artifact {
  return (
    hasOnly(value, ARTIFACT_KEYS) && Array.isArray(value.parts) && value.parts.length > 0 && value.parts.every(isPart)
  );
}

/** Any value as parts: text, a file, data, or the parts that it already has. */
export function contentOf(value: unknown): Artifact {
  if (isArtifact(value)) return value;
  if (isFile(value)) return { parts: [value] };
  if (value instanceof Uint8Array) return { parts: [{ raw: value }] };
  // A2A allows neither a message with no parts nor a part that is null, so an absent value is sent as empty text.
  if (value == null || typeof value === "string") return { parts: [{ text: value ?? "" }] };
  return { parts: [{ data: value }] };
}

/**
 * The arguments that parts stand for: one for each, except that consecutive text parts are joined. A file stays a part.
 */
export function valuesOf(parts: Part[]): unknown[] {
  const values: unknown[] = [];
  for (const [index, part] of parts.entries()) {
    if (part.text !== undefined && parts[index - 1]?.text !== undefined) values.push(`${values.pop()}\n${part.text}`);
    else values.push(part.text ?? part.data ?? part);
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
export function toProtocol({ text, data, raw, url, mediaType = "", filename = "", metadata }: Part): a2a.Part {
  const part = (content: a2a.Part["content"]) => ({ content, mediaType, filename, metadata: asJson(metadata) });
  if (raw) return part({ $case: "raw", value: Buffer.from(raw.buffer, raw.byteOffset, raw.byteLength) });
  if (url != null) return part({ $case: "url", value: url });
  // NaN and an invalid date become null in JSON. A data part can't be null, so they are sent as text.
  const value = text == null ? asJson(data) : null;
  return part(value == null ? { $case: "text", value: text ?? String(data) } : { $case: "data", value });
}

/** Converts a part from the SDK's form to a plain one. */
export function fromProtocol({ content, mediaType, filename, metadata }: a2a.Part): Part {
  return {
    ...(content && { [content.$case]: content.$case === "raw" ? new Uint8Array(content.value) : content.value }),
    ...(mediaType && { mediaType }),
    ...(filename && { filename }),
    ...(metadata && { metadata }),
  };
}

/** A value as a message. */
export function messageWith(value: unknown, head: Pick<a2a.Message, "messageId" | "contextId" | "taskId" | "role">) {
  const { parts, metadata } = contentOf(value);
  const body = { parts: parts.map(toProtocol), metadata: asJson(metadata), extensions: [], referenceTaskIds: [] };
  return { ...head, ...body } as a2a.Message;
}
