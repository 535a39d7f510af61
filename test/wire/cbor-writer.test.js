import { encode } from "cborg";
import fc from "fast-check";
import { expect, test } from "vitest";
import { encodePlain } from "../../dist/src/wire/cbor-writer.js";
import { encodeValue } from "../../dist/src/wire/value-writer.js";

const SEEDED = { seed: 20261220, numRuns: 1000 };
const hex = (bytes) => Buffer.from(bytes).toString("hex");
/** Objects keep their order, where cborg would sort them. */
const byCborg = (value) => hex(encode(value, { float64: true, mapSorter: null }));
const edges = [23, 24, 255, 256, 65_535, 65_536, 2 ** 32 - 1, 2 ** 32, Number.MAX_SAFE_INTEGER];

const data = fc.anything({
  key: fc.string({ unit: "grapheme" }),
  values: [
    fc.constantFrom(null, true, false, ...edges, ...edges.map((edge) => -edge)),
    fc.double().filter((number) => !Object.is(number, -0)),
    fc.string({ maxLength: 30 }),
    fc.string({ unit: "grapheme", maxLength: 400, size: "max" }),
  ],
});

test("short and long data come out as cborg writes them", () => {
  fc.assert(
    fc.property(data, (value) => {
      const expected = byCborg(value);
      expect(hex(encodeValue(value))).toBe(expected);
      expect(hex(encodePlain(value))).toBe(expected);
    }),
    SEEDED,
  );
});

test("data is whole wherever a chunk ends in it", () => {
  const padding = Array.from({ length: 64 }, () => "p".repeat(1004));
  for (let size = 990; size < 1120; size++) {
    for (const filler of ["a".repeat(size), new Uint8Array(size).fill(7)]) {
      const value = [padding, filler, "twenty letters or so", 0.5, 2 ** 40, "é"];
      expect(hex(encodeValue(value))).toBe(byCborg(value));
      if (typeof filler === "string") expect(hex(encodePlain(value))).toBe(byCborg(value));
    }
  }
});

test("undefined fields of the framework's own data are left out", () => {
  expect(hex(encodePlain([undefined, { a: undefined, b: 1 }]))).toBe("82f7a1616201");
});

test("a getter may encode another value meanwhile", () => {
  const value = {
    before: "a",
    get during() {
      return encodeValue("inner").length;
    },
  };
  expect(hex(encodeValue(value))).toBe(byCborg({ before: "a", during: 6 }));
});
