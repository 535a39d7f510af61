// Small calls, streams and durable calls through the public API, with every default.
import { callerOf, check, drive } from "../harness/load.js";
import { Adder, start, Tally } from "./lyceum-setup.js";

export async function agent(options) {
  const { manager, flush } = await start(options);
  await manager.launch(Adder, { id: "adder" });
  await manager.launch(Tally, { id: "tally" });
  return { flush };
}

export async function caller(options) {
  const { manager, flush } = await start(options);
  const adder = manager.handle("adder");
  const tally = manager.handle("tally");
  const durable = tally.$with({ durable: true });
  return {
    ...callerOf((n) => adder.add(n, 1)),
    flush,
    async stream({ count }) {
      const begin = performance.now();
      let next = 0;
      for await (const item of await adder.count(count)) check(item, next++);
      check(next, count);
      return { count, ms: performance.now() - begin };
    },
    async durable(load) {
      const before = await tally.read();
      const result = await drive((n) => durable.add(n, 1), load);
      check(await tally.read(), before + result.count);
      return result;
    },
  };
}
