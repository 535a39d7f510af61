// Encodes how a call ended, and turns that back into a value or an error for the caller.
import { inspect, types } from "node:util";
import {
  classNameOf,
  type ErrorCode,
  hasOwnName,
  LyceumError,
  messageOf,
  RemoteError,
  remoteClasses,
} from "./errors.js";
import type { Binder } from "./tags.js";
import { decodeValue, fillError, malformed } from "./value-reader.js";
import { encodeValue, errorParts } from "./value-writer.js";

/** How a call ended, encoded: it returned, its action threw, or the framework failed it. */
export interface Outcome {
  kind: "result" | "thrown" | "failed";
  body: Uint8Array;
}

const MAX_CAUSES = 16;

/** The outcome of a call that has nothing to return. */
export const DONE: Outcome = { kind: "result", body: encodeValue(undefined) };

/** The outcome for a failure of the framework. */
export function failed(error: unknown): Outcome {
  if (!(error instanceof LyceumError)) return thrown(error);
  return { kind: "failed", body: encodeValue({ code: error.code, message: error.message }) };
}

/** The outcome for anything thrown. It never fails: a field that can't travel becomes its description. */
export function thrown(error: unknown): Outcome {
  try {
    return { kind: "thrown", body: encodeValue(thrownParts(error, MAX_CAUSES)) };
  } catch {
    return { kind: "thrown", body: encodeValue({ name: "Error", message: messageOf(error).slice(0, 10_000) }) };
  }
}

const isError = (value: unknown): value is Error => value instanceof Error || types.isNativeError(value);

function thrownParts(error: unknown, causesLeft: number): Record<string, unknown> {
  if (!isError(error)) {
    const plain = typeof error === "object" && error !== null && !("message" in error);
    const message = plain ? inspect(error, { depth: 1 }) : messageOf(error);
    return { name: "Error", message, fields: { value: portable(error, 0) } };
  }
  const parts = errorParts(error);
  const fields = Object.entries(parts.fields as object).map(([key, value]) => [key, portable(value, 0)]);
  parts.fields = Object.fromEntries(fields);
  if (!hasOwnName(error) && classNameOf(error) !== parts.name) parts.class = classNameOf(error);
  if ("cause" in parts) parts.cause = portable(parts.cause, causesLeft);
  return parts;
}

function portable(value: unknown, causesLeft: number): unknown {
  try {
    encodeValue(value);
    return value;
  } catch {
    if (isError(value) && causesLeft > 0) return fillError(new Error(), thrownParts(value, causesLeft - 1));
    return inspect(value, { depth: 1 });
  }
}

/** The error that an outcome other than a result stands for. */
export function errorOf({ kind, body }: Outcome, bind?: Binder): Error {
  const parts = decodeValue(body, bind) as Record<string, unknown> | null;
  if (typeof parts?.message !== "string") return malformed("an error has no message");
  if (kind === "failed") return new LyceumError(String(parts.code) as ErrorCode, parts.message);
  const error = fillError(new RemoteError(), { stack: `${parts.name}: ${parts.message}`, ...parts });
  if (typeof parts.class === "string") remoteClasses.set(error, parts.class);
  return error;
}

/** The value of an outcome, or its error thrown. */
export function unwrap(outcome: Outcome, bind?: Binder): unknown {
  if (outcome.kind === "result") return decodeValue(outcome.body, bind);
  throw errorOf(outcome, bind);
}
