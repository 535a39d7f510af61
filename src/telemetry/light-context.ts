// A context that is cheap to make. The API's own builds a map and three functions for each value that is set, and a
// call sets its span two or three times. Most calls' contexts hold nothing else, and this kind holds just one value.
import { type Context, ROOT_CONTEXT } from "@opentelemetry/api";

class OneValueContext implements Context {
  constructor(
    private readonly key: symbol | undefined,
    private readonly value: unknown,
  ) {}

  getValue(key: symbol): unknown {
    return key === this.key ? this.value : undefined;
  }

  /** A second value makes it one of the API's contexts. */
  setValue(key: symbol, value: unknown): Context {
    if (this.key === undefined || this.key === key) return new OneValueContext(key, value);
    return ROOT_CONTEXT.setValue(this.key, this.value).setValue(key, value);
  }

  deleteValue(key: symbol): Context {
    return key === this.key ? ROOT_CONTEXT : this;
  }
}

const EMPTY = new OneValueContext(undefined, undefined);

/** A context with the same values, on which a first value is cheap to set. */
export function lightened(context: Context): Context {
  return context === ROOT_CONTEXT ? EMPTY : context;
}
