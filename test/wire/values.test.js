import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { textOf, token } from "../../dist/src/exchange/nats/subjects.js";
import { frameHead, readFrame, readTerms } from "../../dist/src/wire/envelope.js";
import { LyceumError, RemoteError } from "../../dist/src/wire/errors.js";
import { fromJson, toJson, Unbound } from "../../dist/src/wire/json.js";
import { encodeMailboxMessage, readMailboxMessage } from "../../dist/src/wire/mailbox-message.js";
import { errorOf, thrown } from "../../dist/src/wire/outcome.js";
import { decodeValue } from "../../dist/src/wire/value-reader.js";
import { encodeValue } from "../../dist/src/wire/value-writer.js";

const SEEDED = { seed: 20261220, numRuns: 1000 };
const copy = (value) => decodeValue(encodeValue(value));
const anything = fc.anything({
  withBigInt: true,
  withDate: true,
  withMap: true,
  withSet: true,
  withTypedArray: true,
  withBoxedValues: true,
  withNullPrototype: true,
  stringUnit: "binary",
});

function refusal(work) {
  try {
    work();
  } catch (error) {
    return error;
  }
  return undefined;
}

describe("a value", () => {
  test("arrives as structuredClone would give it", () => {
    fc.assert(
      fc.property(anything, (value) => void expect(copy(value)).toEqual(structuredClone(value))),
      SEEDED,
    );
  });

  test.each([
    ["negative zero", -0],
    ["a small bigint", 1n],
    ["half a surrogate pair", { "\ud800": "a\udc00" }],
    ["a byte-order mark", "\ufeffé"],
    ["an invalid date", new Date(Number.NaN)],
    ["the last date", new Date(8.64e15)],
    ["a regular expression", /a.c/giu],
    ["an ArrayBuffer", new Uint8Array([1, 2]).buffer],
    ["a DataView", new DataView(new Uint8Array([1, 2]).buffer)],
    ["empty typed arrays", [new Float64Array(0), new Uint8Array(0), new ArrayBuffer(0)]],
    ["bigints in a typed array", new BigInt64Array([-5n])],
    ["a field named constructor", { constructor: 1, toJSON: 2 }],
    [
      "an instance of a class",
      new (class Point {
        x = 1;
      })(),
    ],
  ])("such as %s is kept exactly", (_, value) => {
    expect(copy(value)).toEqual(structuredClone(value));
  });

  test("keeps its shared parts and cycles", () => {
    const shared = new Date(1);
    const value = { map: new Map(), set: new Set(), error: new Error("e"), twice: [shared, shared] };
    value.self = value;
    value.map.set(value.map, value.set);
    value.set.add(value.set);
    value.error.cause = value.error;
    const got = copy(value);
    expect(got.self).toBe(got);
    expect(got.map.get(got.map)).toBe(got.set);
    expect(got.set.has(got.set)).toBe(true);
    expect(got.error.cause).toBe(got.error);
    expect(got.twice[0]).toBe(got.twice[1]);
  });

  test("that is a view takes only its own bytes, and shares none with the message", () => {
    const bytes = Buffer.from(
      encodeValue([Buffer.from("abcdef").subarray(2, 4), new Uint16Array([1, 2, 3]).subarray(1)]),
    );
    const got = decodeValue(bytes);
    bytes.fill(0);
    expect(got).toStrictEqual([new Uint8Array([99, 100]), new Uint16Array([2, 3])]);
  });

  test("can't change a prototype", () => {
    const got = copy(JSON.parse('{"__proto__": {"admin": true}}'));
    expect([got.admin, Object.keys(got), {}.admin]).toEqual([undefined, ["__proto__"], undefined]);
  });

  test("that is an error keeps its class, fields and cause", () => {
    const got = copy(Object.assign(new TypeError("bad", { cause: [1n] }), { status: 4 }));
    expect(got).toBeInstanceOf(TypeError);
    expect(got).toMatchObject({
      message: "bad",
      status: 4,
      cause: [1n],
      stack: expect.stringContaining("values.test.js"),
    });
  });

  test.each([
    [{ a: [1, { "b c": () => {} }] }, 'args.a[1]["b c"] is a function'],
    [[Symbol("s")], "args[0] is a symbol"],
    [new Map([["k", Promise.resolve()]]), "args.get(k) is a Promise"],
    [{ url: new URL("file:///a") }, "args.url is a URL"],
    [Object.defineProperty({}, "x", { enumerable: true, get: () => JSON.parse("") }), "args.x threw when read"],
  ])("that can't travel is refused with its path (%#)", (value, message) => {
    expect(refusal(() => encodeValue(value, "args"))).toMatchObject({
      code: "UNSERIALIZABLE",
      message: expect.stringContaining(message),
    });
  });

  test("is refused past the limits of size and depth, and travels up to them", () => {
    const nested = (depth) => Array.from({ length: depth }).reduce((inner) => [inner], 1);
    expect(copy(nested(500))).toEqual(nested(500));
    expect(decodeValue(encodeValue(new Uint8Array(5000), "value", 5000))).toHaveLength(5000);
    for (const value of [nested(100_000), new Array(2 ** 32 - 1)]) {
      expect(refusal(() => encodeValue(value)).code).toBe("TOO_LARGE");
    }
    expect(refusal(() => encodeValue("€".repeat(4000), "value", 5000)).code).toBe("TOO_LARGE");
  });
});

describe("what an action throws", () => {
  test.each([
    ["text", "text"],
    [undefined, "undefined"],
    [{ code: 5 }, "{ code: 5 }"],
    [Object.create(null), "[Object: null prototype] {}"],
    [new DOMException("gone", "AbortError"), "gone"],
  ])("arrives as a RemoteError even if it is no plain error (%#)", (value, message) => {
    const error = errorOf(thrown(value));
    expect(error).toBeInstanceOf(RemoteError);
    expect(error.message).toBe(message);
  });

  test("keeps a cause whose fields can't travel, and the errors of an AggregateError", () => {
    const cause = Object.assign(new RangeError("root"), { socket: () => {} });
    const error = errorOf(thrown(new AggregateError([new Error("one")], "many", { cause })));
    expect(error).toMatchObject({ errors: [{ message: "one" }], cause: { name: "RangeError", message: "root" } });
  });
});

describe("an id", () => {
  test("becomes one token of a subject, and no two ids share one", () => {
    fc.assert(
      fc.property(fc.string({ unit: "binary", minLength: 1 }), (id) => {
        expect(token(id)).toMatch(/^[\w%@:-]+$/);
        expect(textOf(token(id))).toBe(id);
      }),
      SEEDED,
    );
  });
});

describe("an envelope", () => {
  const name = fc.string({ minLength: 1, maxLength: 40 });
  const terms = fc.record({ source: name, id: name, deadline: fc.nat(), durable: fc.boolean() }, { requiredKeys: [] });
  const message = fc.record({
    call: fc.nat(),
    action: name,
    terms,
    body: anything.map((value) => encodeValue([value])),
  });
  const from = "_INBOX.abc.1-0";

  test("is read as it was written, and unknown fields are ignored", () => {
    fc.assert(
      fc.property(message, (given) => {
        const got = readMailboxMessage(
          encodeMailboxMessage({ ...given, from, later: 1, terms: { ...given.terms, later: 1 } }),
        );
        expect(got).toEqual({ ...given, body: new Uint8Array(given.body), from, again: false });
      }),
      { ...SEEDED, numRuns: 300 },
    );
  });

  test("of another version is refused", () => {
    const bytes = encodeMailboxMessage({ v: 2, from, call: 1, action: "a", terms: {}, body: encodeValue([]) });
    expect(refusal(() => readMailboxMessage(bytes))).toMatchObject({
      code: "PROTOCOL",
      message: expect.stringContaining("version 2"),
    });
  });

  test("that is damaged is read or refused with PROTOCOL, and nothing else happens", () => {
    const frames = message.map(({ call, action, terms, body }) =>
      Buffer.concat([frameHead(0, call, action, terms), body]),
    );
    const whole = fc.oneof(
      frames,
      message.map((given) => encodeMailboxMessage({ ...given, from })),
      fc.uint8Array(),
    );
    const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 });
    const readers = [
      (bytes) => decodeValue(readMailboxMessage(bytes).body),
      (bytes) => [readTerms(readFrame(bytes).head[3]), decodeValue(readFrame(bytes).body)],
    ];
    fc.assert(
      fc.property(whole, edits, fc.nat(3), (bytes, changes, cut) => {
        for (const [at, value] of changes) bytes[at % bytes.length] = value;
        for (const read of readers) {
          const error = refusal(() => read(bytes.subarray(0, bytes.length - cut)));
          expect(error === undefined || (error instanceof LyceumError && error.code === "PROTOCOL")).toBe(true);
        }
      }),
      { ...SEEDED, numRuns: 3000 },
    );
  });

  test.each([
    ["an array of four billion", "9affffffff"],
    ["a byte string of four billion", "5affffffff"],
    ["endless nesting", "81".repeat(100_000)],
    ["endless tags", "d81c".repeat(100_000)],
    ["a reference to nothing", "d81d05"],
  ])("that claims %s is refused", (_, hex) => {
    expect(refusal(() => decodeValue(Buffer.from(hex, "hex"))).code).toBe("PROTOCOL");
  });
});

test("JSON gives the nearest form of what it lacks, and carries handles both ways", () => {
  const value = [1n, new Set([1]), new Map([["a", 2]]), new Uint8Array([104, 105]), new Unbound(["Handle", "x"])];
  expect(toJson(value)).toBe('["1",[1],[["a",2]],"aGk=",{"$handle":"x"}]');
  expect(decodeValue(encodeValue(fromJson('{"$handle":"x"}')), (reference) => reference)).toEqual(["Handle", "x"]);
});
