import fc from "fast-check";
import { Agent, action, task } from "lyceum";
import { localHandle } from "lyceum/testing";
import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { defineTools } from "../../dist/src/tools/tool-definitions.js";

const sourceOf = (type, actions, more) => ({
  id: `${type}-1`,
  description: { type, actions: actions.map((name) => ({ name, kind: "action", input: [] })) },
  ...more,
});
const namesOf = (...sources) => defineTools(sources).map(({ name }) => name);

/** The tool of an agent that has only this member. */
async function toolOf(member, keyed) {
  class Lab extends Agent {
    run = member;
  }
  return defineTools([{ id: "lab", description: await localHandle(new Lab()).$describe(), keyed }])[0];
}

describe("a tool's name", () => {
  test("is its agent's type, or its id where types are shared, or the name given, and then its action", () => {
    const [first, second] = ["north", "Store/süd"].map((id) => sourceOf("Store", ["list"], { id }));
    expect(namesOf(sourceOf("Chemist", ["molarMass"]), first)).toEqual(["Chemist_molarMass", "Store_list"]);
    expect(namesOf(first, second)).toEqual(["north_list", "Store_sud_list"]);
    expect(namesOf({ ...first, name: "3 depots" }, second)).toEqual(["agent_3_depots_list", "Store_list"]);
  });

  test("keeps its action when it is too long", () => {
    expect(namesOf(sourceOf("A".repeat(99), ["list"]))[0]).toMatch(/^A{50}_list_[\da-f]{8}$/);
  });

  test("is valid, unique and independent of order, whatever agents and actions are called", () => {
    const alike = fc.constantFrom("a", "a_b", "b", "a b", "a.b", "é", "e", "天", "地", "x".repeat(70), "x".repeat(71));
    const text = fc.oneof(alike, alike, fc.string({ unit: "binary", minLength: 1, maxLength: 80 }));
    const source = fc.record({ id: text, type: text, name: fc.option(text), actions: fc.uniqueArray(text) });
    const holds = fc.property(fc.uniqueArray(source, { selector: ({ id }) => id }), (agents) => {
      const sources = agents.map(({ type, actions, ...more }) => sourceOf(type, actions, more));
      const names = namesOf(...sources);
      expect(names.filter((name) => !/^[a-zA-Z][\w-]{0,63}$/.test(name))).toEqual([]);
      expect(new Set(names).size).toBe(names.length);
      const byAction = (list) => new Map(defineTools(list).map(({ action, name }) => [action, name]));
      const reversed = byAction(sources.toReversed());
      expect([...byAction(sources).keys()].map((action) => reversed.get(action))).toEqual(names);
    });
    fc.assert(holds, { seed: 1, numRuns: 60 });
  });
});

test("a control is no tool, even if an agent lists it, and nor is an action without schemas", () => {
  const source = sourceOf("Lab", ["$shutdown", "$wake", "run"]);
  source.description.actions.push({ name: "internal", kind: "action" });
  expect(namesOf(source)).toEqual(["Lab_run"]);
});

describe("a tool's input", () => {
  test("has the names of the parameters, and requires those that can't be left out", async () => {
    const input = [z.string().describe("Where"), z.number().optional(), z.enum(["C", "F"]).default("C")];
    const { inputSchema, read } = await toolOf(task({ input }, (_job, city, days, unit) => [city, days, unit]));
    expect(inputSchema).toEqual({
      type: "object",
      properties: {
        city: { type: "string", description: "Where" },
        days: { type: "number" },
        unit: { type: "string", enum: ["C", "F"], default: "C" },
      },
      required: ["city"],
      additionalProperties: false,
    });
    expect(read({ city: "Oslo" }).args).toEqual(["Oslo"]);
    expect(read({ unit: "F", city: "Oslo" }).args).toStrictEqual(["Oslo", undefined, "F"]);
  });

  test("takes a name from a schema's title, and falls back on the position", async () => {
    const titled = (title) => z.string().meta({ title });
    const input = [titled("formula"), titled("A label"), titled("Unit name"), titled("formula"), v.string()];
    const { inputSchema } = await toolOf(action({ input }, (f, _mass, ...rest) => [f, rest]));
    expect(Object.keys(inputSchema.properties)).toEqual(["formula", "mass", "Unit_name", "formula_2", "arg4"]);
  });

  test("is the one argument, if that is an object, also with a field that JSON Schema can't express", async () => {
    const order = z.object({ item: z.string(), due: z.coerce.date() }).meta({ id: "Order" });
    const { inputSchema, read } = await toolOf(action({ input: [order] }, (order) => order));
    expect(inputSchema).toMatchObject({ type: "object", properties: { item: { type: "string" }, due: {} } });
    expect(read({ item: "flask" }).args).toEqual([{ item: "flask" }]);
  });

  test("is an object even where the one argument is a choice of objects", async () => {
    const shape = z.union([z.object({ radius: z.number() }), z.object({ side: z.number() })]);
    const { inputSchema } = await toolOf(action({ input: [shape] }, (shape) => shape));
    expect(inputSchema).toMatchObject({ type: "object", required: ["shape"] });
  });

  const tree = z.object({ key: z.string(), children: z.array(z.lazy(() => tree)) });
  const chain = z.object({ next: z.lazy(() => chain).optional(), size: z.number() });
  const leaf = { key: "a", children: [] };

  test("keeps the references of recursive schemas apart", async () => {
    const input = [tree, z.array(tree), z.array(chain)];
    const { inputSchema } = await toolOf(action({ input }, (root, trees, chains) => [root, trees, chains]));
    const accepts = (value) => z.fromJSONSchema(inputSchema).safeParse(value).success;
    const good = { root: { key: "r", children: [leaf] }, trees: [leaf], chains: [{ size: 1, next: { size: 2 } }] };
    expect(accepts(good)).toBe(true);
    expect(accepts({ ...good, chains: [{ size: 1, next: leaf }] })).toBe(false);
    expect(accepts({ ...good, root: { key: "r", children: [good] } })).toBe(false);
  });

  test("of a keyed type has the key, under a name that the action does not use", async () => {
    const run = action({ input: [tree] }, (root) => root);
    const { inputSchema, read } = await toolOf(run, true);
    const input = { key_2: "user-1", key: "r", children: [leaf] };
    expect(z.fromJSONSchema(inputSchema).safeParse(input).success).toBe(true);
    expect(read(input)).toEqual({ key: "user-1", args: [{ key: "r", children: [leaf] }] });
    expect(() => read(leaf)).toThrow('Lab_run needs "key_2"');
  });

  test("is described although a schema throws or waits when it is given nothing", async () => {
    const input = [z.preprocess((text) => text.trim(), z.string()), z.any().refine(async (value) => value.ok)];
    input.push(
      v.pipeAsync(
        v.any(),
        v.checkAsync(async (value) => value.ok),
      ),
      v.optional(v.string()),
    );
    const { inputSchema } = await toolOf(action({ input }, (text, value, other, note) => [text, value, other, note]));
    expect(inputSchema.required).toEqual(["text", "value", "other"]);
  });
});
