import { expect, test } from "vitest";
import { parameterNames } from "../../dist/src/modules/parameter-names.js";

const _ = undefined;

test.each([
  ["() => f(1)", []],
  ["city => f(a, b)", ["city"]],
  ["async city => f(a, b)", ["city"]],
  ["async (city, days,) => {}", ["city", "days"]],
  ["async function* list(größe, $from) {}", ["größe", "$from"]],
  ["({ find(query, limit) {} }).find", ["query", "limit"]],
  ['({ [String("find")](query) {} }).find', ["query"]],
  ["({ a, b }, [c], last, ...rest) => {}", [_, _, "last", _]],
  ["(/* a, b) */ first, // c, (d\n second) => {}", ["first", "second"]],
  ['(a = "x, \\" y)", b = \', (\', c = `, )`, d) => {}', ["a", "b", "c", "d"]],
  ["(a = f(1, x), b = (y, z) => y / z, c = /[/,)]'/g, d = 1 / 2, e) => {}", ["a", "b", "c", "d", "e"]],
  ["((a, b) => {}).bind(null)", []],
])("the parameters of %s", (source, names) => {
  expect(parameterNames(new Function(`return ${source}`)())).toEqual(names);
});
