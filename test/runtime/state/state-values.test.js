import { Agent, action, state } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { describe, expect, onTestFinished, test } from "vitest";
import { MemoryRepository, partsFor, settled } from "../fixtures/parts.js";

class Point {
  x = 1;
  colour() {
    return "this.#fff";
  }
}

class Money {
  #cents;
  constructor(cents = 0) {
    this.#cents = cents;
  }
  add(cents) {
    return (this.#cents += cents);
  }
}

const MONEY = { encode: (money) => money.add(0), decode: (cents) => new Money(cents) };

/** Starts an agent with one state member, whose action `change` runs the function given. */
async function keeping(field, { change = () => {}, type = "Keeper", repository } = {}) {
  class Keeper extends Agent {
    static type = type;
    kept = field;
    change = action(() => change(this.kept));
  }
  const parts = partsFor(new Keeper(), { repository });
  await parts.open();
  const changed = async () => {
    const { answers } = parts.call("change");
    await settled();
    return answers[0];
  };
  return { ...parts, changed };
}

function warnings() {
  const telemetry = captureTelemetry();
  onTestFinished(() => telemetry.stop());
  return () =>
    telemetry
      .logs()
      .filter(({ severityText }) => /warn/i.test(severityText))
      .map(({ body }) => body);
}

describe("an initial value", () => {
  function* objectsIn(value, seen = new Set()) {
    if (typeof value !== "object" || value === null || seen.has(value)) return;
    yield value;
    seen.add(value);
    const parts = value instanceof Map || value instanceof Set ? [...value].flat() : Object.values(value);
    for (const part of [...parts, value.buffer]) yield* objectsIn(part, seen);
  }

  test("is copied whole, and shares no object with the constant", () => {
    const constant = {
      list: [{ at: new Date(5) }],
      map: new Map([[{ key: 1 }, new Set([[2]])]]),
      bytes: new Uint16Array([3]),
      point: new Point(),
      bare: Object.assign(Object.create(null), { pattern: /a/g }),
    };
    constant.itself = constant;
    const { value } = state(constant);
    expect(value).toStrictEqual(constant);
    expect(value.itself).toBe(value);
    const shared = new Set(objectsIn(constant));
    expect([...objectsIn(value)].filter((object) => shared.has(object))).toEqual([]);
  });

  test("can be changed although the constant is frozen", () => {
    const { value } = state(Object.freeze({ items: Object.freeze([]) }));
    value.items.push(1);
    value.more = true;
    expect(value).toEqual({ items: [1], more: true });
  });

  test("is copied again when it is assigned, and no other value is", () => {
    const [EMPTY, other] = [{ items: [] }, { items: [] }];
    const cart = state(EMPTY);
    cart.value = EMPTY;
    cart.value.items.push(1);
    expect([cart.value, EMPTY]).toEqual([{ items: [1] }, { items: [] }]);
    cart.value = other;
    expect(cart.value).toBe(other);
  });

  test("is copied through encode and decode", () => {
    const constant = new Money(5);
    state(constant, MONEY).value.add(1);
    expect(constant.add(0)).toBe(5);
  });
});

describe("a class instance in state", () => {
  const secrets = new WeakMap();
  class Wallet extends Money {
    owner = "a";
  }
  class Hidden {
    get amount() {
      return secrets.get(this);
    }
  }

  test.each([Money, Wallet, Hidden])("is refused at the start if its data would be lost: %o", async (Class) => {
    await expect(keeping(state({ all: [new Class()] }))).rejects.toMatchObject({
      code: "UNSERIALIZABLE",
      message: expect.stringMatching(new RegExp(`^kept.value.all\\[0\\] is a ${Class.name}, .*encode and decode`)),
    });
  });

  test("fails the call that puts it there, and the state stays as it was", async () => {
    const field = state([]);
    const { changed } = await keeping(field, { change: (kept) => kept.value.push(new Money(1)) });
    expect([await changed(), field.value]).toEqual(["UNSERIALIZABLE", []]);
  });

  test("is stored with one warning if only its methods would be lost", async () => {
    const warned = warnings();
    const { changed, repository } = await keeping(state({ at: new Point() }), { change: (kept) => ++kept.value.at.x });
    expect([await changed(), await changed(), repository.value("kept")]).toEqual([2, 3, { at: { x: 3 } }]);
    expect(warned()).toEqual([expect.stringMatching(/^kept.value.at is a Point, .*encode and decode/)]);
  });

  test("is kept whole through encode and decode", async () => {
    const options = { change: (kept) => kept.value.add(5), repository: new MemoryRepository() };
    await (await keeping(state(new Money(), MONEY), options)).changed();
    expect(await (await keeping(state(new Money(), MONEY), options)).changed()).toBe(10);
  });

  test("goes back to its stored value if encode throws", async () => {
    const field = state(new Money(5), MONEY);
    const { changed } = await keeping(field, { change: (kept) => (kept.value = null) });
    expect([await changed(), field.value.add(0)]).toEqual(["UNSERIALIZABLE", 5]);
  });

  test("needs both encode and decode", () => {
    expect(() => state(0, { encode: String })).toThrow(/encode and decode together/);
  });
});

test("taking over the state of another type is a warning, once, that names both", async () => {
  const warned = warnings();
  const options = { change: (kept) => ++kept.value, repository: new MemoryRepository() };
  const counts = [];
  for (const type of ["Customer", "Customer", "Order", "Order"]) {
    counts.push(await (await keeping(state(0), { ...options, type })).changed());
  }
  expect([counts, warned()]).toEqual([[1, 2, 3, 4], [expect.stringMatching(/Order takes over .* Customer/)]]);
});
