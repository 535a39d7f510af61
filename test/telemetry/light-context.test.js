import { ROOT_CONTEXT } from "@opentelemetry/api";
import fc from "fast-check";
import { expect, test } from "vitest";
import { lightened } from "../../dist/src/telemetry/light-context.js";

const KEYS = [Symbol("a"), Symbol("b"), Symbol("c")];

test("after any changes, it and each earlier context hold what the API's would", () => {
  const change = fc.tuple(fc.constantFrom("setValue", "deleteValue"), fc.constantFrom(...KEYS), fc.nat());
  const property = fc.property(fc.array(change), (changes) => {
    const [got, expected] = [lightened(ROOT_CONTEXT), ROOT_CONTEXT].map((first) => {
      const contexts = [first];
      for (const [method, key, value] of changes) contexts.push(contexts.at(-1)[method](key, value));
      return contexts.map((context) => KEYS.map((key) => context.getValue(key)));
    });
    expect(got).toEqual(expected);
  });
  fc.assert(property, { seed: 14 });
});
