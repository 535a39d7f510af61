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

/** Masks the secrets that no key gives away: in a URL, after `Bearer`, and in a pair of a name and a value. */
function maskWithin(value: Value, isSecret: (key: string) => boolean): Value {
  if (typeof value === "string") {
    return value
      .replace(/(:\/\/[^\s/:@]*:)[^\s/]+@/g, `$1${MASK}@`)
      .replace(/([?&])([\w.-]+)=[^\s&#]+/g, (whole, mark, name) => (isSecret(name) ? `${mark}${name}=${MASK}` : whole))
      .replace(/\bBearer [\w.~+/=-]{8,}/g, `Bearer ${MASK}`);
  }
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
function masked(value: unknown): Value {
  const hides = secretKeys(undefined);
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
