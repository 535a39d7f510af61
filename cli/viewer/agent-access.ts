// Reads an agent's stored data and calls its actions for the viewer. Whatever goes to the page has its secrets masked.
import { duration } from "../../collector/layout/wording.js";
import type { CallOutcome, StoredData } from "../../collector/live-model.js";
import type { Value } from "../../collector/model.js";
import { StateRepository } from "../../src/exchange/storage/state-repository.js";
import type { Caller } from "../../src/handle/caller.js";
import { StreamReader } from "../../src/handle/stream-reader.js";
import { TaskClient } from "../../src/tasks/task-client.js";
import { plainValue } from "../../src/telemetry/logs/fields.js";
import { secretKeys } from "../../src/telemetry/setup/capture.js";
import { fromJson } from "../../src/wire/json.js";
import { decodeValue } from "../../src/wire/value-reader.js";
import { failureText } from "../live/failure.js";

const BOUNDS = { text: 4096, entries: 200, depth: 12, total: 200_000 };
const MASK = "[Redacted]";
const CALL_TIMEOUT = 30_000;
const [MAX_ITEMS, MAX_SCHEDULES] = [100, 100];

/** State holds whole settings more often than a call's arguments do, so more names count as secret. */
const MORE_SECRET_NAMES = /passphrase|access[-_. ]?key|pwd|jwt/i;

/** Masks the secrets within a text: in a URL, a connection string, JSON, an Authorization header or a PEM key. */
function maskText(text: string, isSecret: (key: string) => boolean): string {
  const named = (whole: string, lead: string, name: string) => (isSecret(name) ? lead + MASK : whole);
  return text
    .replace(/(-----BEGIN [A-Z ]*PRIVATE KEY-----)[\s\S]*?(?=-----END|$)/g, `$1${MASK}`)
    .replace(/(:\/\/[^\s/:@]*:)[^\s/]+@/g, `$1${MASK}@`)
    .replace(/([?&]([\w.-]+)=)[^\s&#]+/g, named)
    .replace(/((?<=^|[\s;#])([\w.-]+)=)[^\s;&#]+/g, named)
    .replace(/("([\w.-]+)"\s*:\s*")(?:[^"\\]|\\.)*/g, named)
    .replace(/\b(Bearer|Authorization: Basic) [\w.~+/=-]{8,}/gi, `$1 ${MASK}`);
}

/** Masks the secrets that no key gives away: within a text, and in a pair of a name and a value. */
function maskWithin(value: Value, isSecret: (key: string) => boolean): Value {
  if (typeof value === "string") return maskText(value, isSecret);
  if (typeof value !== "object" || value === null) return value;
  const namesSecret = (name: Value | undefined) => typeof name === "string" && name.length < 64 && isSecret(name);
  if (Array.isArray(value)) {
    const isPair = value.length === 2 && namesSecret(value[0]);
    return value.map((item, index) => (isPair && index === 1 ? MASK : maskWithin(item, isSecret)));
  }
  const isPair = namesSecret(value.name ?? value.key);
  const entries = Object.entries(value);
  return Object.fromEntries(
    entries.map(([key, item]) => [key, isPair && key === "value" ? MASK : maskWithin(item, isSecret)]),
  );
}

/** A bounded copy of a value, with the secrets hidden that captured arguments hide, and those within its text. */
export function masked(value: unknown): Value {
  const isHiddenInCapture = secretKeys(undefined);
  const hides = (key: string) => isHiddenInCapture(key) || MORE_SECRET_NAMES.test(key);
  return maskWithin(plainValue(value, { ...BOUNDS, hides }), hides);
}

/** An agent's state as it was last stored, and its next schedules. The agent need not be running. */
export async function readStored(caller: Caller, id: string): Promise<StoredData> {
  const [{ cells }, schedules] = await Promise.all([
    new StateRepository(caller.exchange, id).read(),
    caller.handle(id).$schedules(),
  ]);
  const members = new Map([...cells].map(([name, { bytes }]) => [name, decodeValue(bytes, caller.bind)]));
  return {
    state: members.size > 0 ? masked(members) : null,
    schedules: schedules
      .toSorted((a, b) => a.nextAt - b.nextAt)
      .slice(0, MAX_SCHEDULES)
      .map(({ id, action, args, nextAt, every, cron, timeZone = "UTC" }) => {
        const repeats = every === undefined ? cron && `${cron} (${timeZone})` : `every ${duration(every)}`;
        return { id, action, args: masked(args), nextAt, repeats };
      }),
  };
}

/** Of a stream, the first items. Of a task, its id: it goes on running. */
async function readResult(result: unknown): Promise<{ result: Value; note?: string }> {
  if (result instanceof TaskClient) {
    return { result: masked(result), note: 'The task has started. Follow it with "lyceum call --task".' };
  }
  if (!(result instanceof StreamReader)) return { result: masked(result) };
  const items: unknown[] = [];
  try {
    for await (const item of result) {
      if (items.push(item) === MAX_ITEMS)
        return { result: masked(items), note: `These are its first ${MAX_ITEMS} items.` };
    }
  } catch (error) {
    if (items.length === 0) throw error;
    return { result: masked(items), note: `After these items the stream failed. ${masked(failureText(error))}` };
  }
  return { result: masked(items) };
}

/** Calls an action. It does not wait for an offline agent, since the call would run long after the page has gone. */
export async function callAction(
  caller: Caller,
  id: string,
  action: string,
  args: string,
  signal: AbortSignal,
): Promise<CallOutcome> {
  const began = performance.now();
  try {
    const handle = caller.handle(id).$with({ timeout: CALL_TIMEOUT, signal, ifOffline: "fail" });
    const outcome = await readResult(await handle.$call(action, ...(fromJson(args) as unknown[])));
    return { ...outcome, ms: performance.now() - began };
  } catch (error) {
    return { error: masked(failureText(error)) as string, ms: performance.now() - began };
  }
}
