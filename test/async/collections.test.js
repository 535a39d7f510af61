import fc from "fast-check";
import { expect, test } from "vitest";
import { BoundedSet } from "../../dist/src/async/bounded-set.js";
import { Queue } from "../../dist/src/async/queue.js";
import { ShortLivedMap } from "../../dist/src/async/short-lived-map.js";

test("a bounded set forgets its oldest member, and a repeat takes no room", () => {
  const set = new BoundedSet(2).add("a").add("b").add("b");
  expect([...set]).toEqual(["a", "b"]);
  expect([...set.add("c")]).toEqual(["b", "c"]);
});

test("a queue behaves as an array does, also when it compacts itself", () => {
  const step = fc.tuple(fc.constantFrom("push", "shift", "prepend"), fc.nat(150));
  fc.assert(
    fc.property(fc.array(step), (steps) => {
      const queue = new Queue();
      const model = [];
      let next = 0;
      for (const [kind, count] of steps) {
        const items = Array.from({ length: count }, () => next++);
        if (kind === "shift") expect(items.map(() => queue.shift())).toEqual(items.map(() => model.shift()));
        else if (kind === "push") {
          for (const item of items) queue.push(item);
          model.push(...items);
        } else {
          queue.prepend(items);
          model.unshift(...items);
        }
        expect([queue.length, queue.at(0), queue.at(3)]).toEqual([model.length, model[0], model[3]]);
      }
      expect([queue.drain(), queue.length]).toEqual([model, 0]);
    }),
    { seed: 1, numRuns: 100 },
  );
});

test("a short-lived map's values follow the changes that are made while they are read", () => {
  const map = new ShortLivedMap();
  for (const key of [1, 2, 3]) map.set(key, `value ${key}`);
  const seen = [];
  for (const value of map.values()) {
    seen.push(value);
    if (map.delete(2)) map.set(4, "value 4");
  }
  expect(seen).toEqual(["value 1", "value 3", "value 4"]);
  expect([map.size, map.get(2), map.get(3)]).toEqual([3, undefined, "value 3"]);
});
