import { expect, test } from "vitest";
import { idPages } from "../../../dist/src/exchange/registry/agent-index.js";
import { AgentManager } from "../../../dist/src/manager/agent-manager.js";
import { useWorld } from "../../support/world.js";

const world = useWorld();

/** The registry's store, with `item.N` for these numbers and other keys in between. */
async function storeWith(count, gapAfter) {
  const { registry } = AgentManager.membershipOf(await world.connect()).caller.exchange.stores;
  await registry.create();
  const nats = await world.nats();
  const write = (key) => nats.publish(`${registry.settings.root}.${key}`, key);
  for (let number = 0; number < count; number++) {
    write(`item.${number}`);
    for (let left = gapAfter(number); left > 0; left--) write(`other.${number}-${left}`);
  }
  await nats.request(`${registry.settings.root}.end`, "", { timeout: 20_000 });
  return registry;
}

test("a scan gives every match in order, in bounded pages, where they are dense and where they are far apart", async () => {
  const registry = await storeWith(1500, (number) => (number % 500 > 496 ? 1100 : number % 2));
  const pages = [];
  for await (const page of registry.pages.scan("item.*")) pages.push(page);
  expect(Math.max(...pages.map(({ length }) => length))).toBeLessThanOrEqual(1024);
  const all = pages.flat();
  expect(all.map(({ data }) => String(data))).toEqual(Array.from({ length: 1500 }, (_, number) => `item.${number}`));

  const part = [];
  for await (const page of registry.pages.scan("item.*", all[490].sequence, all[700].sequence)) part.push(...page);
  expect(part).toEqual(all.slice(490, 701));
});

test("ids that are too many to list each come once, although they are written again meanwhile", async () => {
  const registry = await storeWith(400, () => 0);
  const reader = { list: async () => undefined, scan: (filter) => registry.pages.scan(filter) };
  const ids = [];
  for await (const page of idPages(reader, ["item.*"], true)) {
    if (ids.length === 0) for (const key of ["item.0", "item.399"]) await registry.put(key, Buffer.from("again"));
    ids.push(...page);
  }
  expect(ids.map(Number).sort((a, b) => a - b)).toEqual(Array.from({ length: 400 }, (_, number) => number));
});
