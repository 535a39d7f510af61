// Turns what an action gives into what a model can take: a JSON value of bounded length.
import { toJson } from "../wire/json.js";

/** In characters of JSON. That is some 25,000 tokens. */
const MAX_RESULT_LENGTH = 100_000;

/** A value as JSON has it, or the beginning of its text if it is too long. */
export function plainResult(value: unknown, maxLength = MAX_RESULT_LENGTH): unknown {
  const json = toJson(value);
  if (json.length <= maxLength) return JSON.parse(json);
  const text = typeof value === "string" ? value : json;
  return {
    truncated: `The call succeeded, but its result has ${json.length} characters. This is the beginning.`,
    text: text.slice(0, maxLength).toWellFormed(),
  };
}

/** The items of a stream, as a list. A stream that gets too long is stopped, so that an endless one has a result too. */
export async function streamResult(
  stream: AsyncIterable<unknown>,
  maxLength = MAX_RESULT_LENGTH,
  onItem?: (item: unknown) => unknown,
): Promise<unknown> {
  const items: unknown[] = [];
  let length = 1;
  for await (const item of stream) {
    const json = toJson(item);
    length += json.length + 1;
    if (length > maxLength) {
      if (items.length === 0) items.push(plainResult(item, maxLength));
      return { truncated: "The stream was stopped, since it got too long. These are its first items.", items };
    }
    items.push(JSON.parse(json));
    await onItem?.(items.at(-1));
  }
  return items;
}
