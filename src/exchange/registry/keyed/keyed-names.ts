// The ids of keyed agents, and the subjects and registry keys of their types.
import { LyceumError, quote } from "../../../wire/errors.js";
import { checkName } from "../../../wire/option-checks.js";
import { MAX_NAME_BYTES } from "../../../wire/size-bounds.js";
import { type Subjects, token } from "../../nats/subjects.js";

/** Refuses a type that can't begin an id. */
export function checkKeyedType(type: unknown): asserts type is string {
  checkName("An agent's type", type);
  if (!type.includes("/")) return;
  const message = `The type ${quote(type)} has a "/", which ends the type in the id of a keyed agent. Give the class a static type without one.`;
  throw new LyceumError("INVALID_ARGUMENT", message);
}

/** The id for a key, which is checked. */
export function keyedId(type: string, key: unknown): string {
  const room = MAX_NAME_BYTES - Buffer.byteLength(type) - 1;
  if (typeof key === "string" && key !== "" && key.isWellFormed() && Buffer.byteLength(key) <= room) {
    return `${type}/${key}`;
  }
  const got = typeof key === "string" ? quote(key) : typeof key;
  throw new LyceumError("INVALID_ARGUMENT", `A key of ${type} must be text of 1 to ${room} bytes, but got ${got}.`);
}

/** The type in an id of the form `TYPE/KEY`. A launched agent may have such an id too. */
export function typeInId(id: string): string | undefined {
  const slash = id.indexOf("/");
  return slash > 0 && slash < id.length - 1 ? id.slice(0, slash) : undefined;
}

/** The registry key that says that a type has been served. Those of its hosts are below it. */
export function servedKey(type: string): string {
  return `keyed.${token(type)}`;
}

/**
 * The last token of the subject on which a type's hosts take requests to start an agent. The subject is below the
 * agent's own, so whoever may call an agent may also start it.
 */
export function startToken(type: string): string {
  return `start-${token(type)}`;
}

/** Where the hosts of a type hear that one has come or gone. No agent has an empty key. */
export function hostsSubject(subjects: Subjects, type: string): string {
  return `${subjects.agent(`${type}/`)}.hosts`;
}
