import fc from "fast-check";
import { captureTelemetry } from "lyceum/testing";
import { expect, test } from "vitest";
import { toAttributes } from "../../dist/src/telemetry/logs/fields.js";
import { createLog } from "../../dist/src/telemetry/logs/log.js";

test("values that JSON lacks keep their meaning", () => {
  const shared = { n: 1 };
  const cycle = { twice: [shared, shared] };
  cycle.self = cycle;
  const fields = {
    cycle,
    big: 2n ** 70n,
    nan: Number.NaN,
    date: new Date(0),
    invalid: new Date(Number.NaN),
    set: new Set([1]),
    byName: new Map([["a", 1]]),
    byNumber: new Map([[1, "a"]]),
    bytes: Buffer.alloc(9),
    url: new URL("https://shop.example/a"),
  };
  expect(toAttributes(fields)).toEqual({
    cycle: { twice: [{ n: 1 }, { n: 1 }], self: "[Circular]" },
    big: "1180591620717411303424",
    nan: "NaN",
    date: "1970-01-01T00:00:00.000Z",
    invalid: "Invalid Date",
    set: [1],
    byName: { a: 1 },
    byNumber: [[1, "a"]],
    bytes: "[Buffer, 9 bytes]",
    url: "https://shop.example/a",
  });
});

test("an error gives its fields, its cause and the exception keys", () => {
  const error = Object.assign(new RangeError("too many", { cause: new Error("disk full") }), { code: "E_MANY" });
  const attributes = toAttributes({ error });
  expect(attributes).toMatchObject({
    error: { name: "RangeError", message: "too many", code: "E_MANY", cause: { message: "disk full" } },
    "exception.type": "RangeError",
    "exception.message": "too many",
    "exception.stacktrace": expect.stringMatching(/^RangeError: too many\n[\s\S]*Caused by: Error: disk full/),
  });
  expect(toAttributes(error)).toEqual(attributes);
});

test("what can't be read is marked, and the rest stays", () => {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  const fail = () => {
    throw new Error("no");
  };
  const fields = Object.defineProperty({ proxy, json: { toJSON: fail }, n: 1 }, "getter", {
    get: fail,
    enumerable: true,
  });
  const unreadable = expect.stringMatching(/^\[Unreadable/);
  expect(toAttributes(fields)).toEqual({ proxy: unreadable, json: unreadable, getter: "[Unreadable: no]", n: 1 });
  expect(toAttributes(proxy)).toEqual({ fields: unreadable });
});

test("huge values are cut, with a mark", () => {
  let wide = { leaf: "x".repeat(1000) };
  for (let depth = 0; depth < 20; depth++) wide = Array(100).fill(wide);
  const attributes = toAttributes({ text: "x".repeat(1e7), list: new Array(1e9), wide });
  expect(attributes.text).toMatch(/x… \[9983616 more characters\]$/);
  expect(attributes.list.at(-1)).toBe("[999999900 more]");
  expect(JSON.stringify(attributes.wide).length).toBeLessThan(150_000);
});

test("the SDK drops no field, whatever its value or key, and however many there are", async () => {
  const telemetry = captureTelemetry();
  const log = createLog({ id: "a", type: "A" });
  const key = fc.oneof(fc.string(), fc.constantFrom("constructor", "__proto__", "toJSON", ""));
  const kinds = { withBigInt: true, withDate: true, withMap: true, withSet: true, withTypedArray: true };
  const anything = fc.anything({
    ...kinds,
    key,
    withBoxedValues: true,
    withNullPrototype: true,
    withSparseArray: true,
  });
  fc.assert(
    fc.property(anything, (value) => {
      log.info("any", { value: [value] });
      expect(telemetry.logs().at(-1).attributes).toHaveProperty("value");
    }),
    { seed: 1, numRuns: 300 },
  );
  log.info("many", Object.fromEntries(Array.from({ length: 150 }, (_, n) => [`f${n}`, n])));
  const { attributes, droppedAttributesCount } = telemetry.logs().at(-1);
  expect([attributes["lyceum.more_fields"].f149, attributes["lyceum.agent.id"], droppedAttributesCount]).toEqual([
    149,
    "a",
    0,
  ]);
  await telemetry.stop();
});
