// A shop with three troubles, for docs/guides/operations/diagnosing.md. Run `lyceum run shop.js slow`, or `failed`, or `hung`.
import { setTimeout as sleep } from "node:timers/promises";
import { Agent, action, connect } from "lyceum";
import { Payments } from "./payments.js";

const PRICES = { flask: 12, funnel: 7, pipette: 3 };

class Stock extends Agent {
  reserve = action(async (item) => {
    await sleep(200);
    this.log.info("looked up", { item, found: item in PRICES });
    if (!(item in PRICES)) throw new RangeError(`No such item: ${item}`);
    return PRICES[item];
  });
}

class Shop extends Agent {
  order = action(async (items) => {
    const stock = this.manager.handle("stock");
    const prices = await Promise.all(items.map((item) => stock.reserve(item)));
    return this.manager.handle("payments").charge(prices.reduce((sum, price) => sum + price));
  });
}

const trouble = process.argv[2];
const orders = { slow: ["flask", "funnel", "pipette"], failed: ["Flask"], hung: ["flask"] };
if (!Object.hasOwn(orders, trouble)) throw new Error("Name a trouble: slow, failed or hung.");

const manager = await connect();
try {
  await manager.launch(Stock, { id: "stock", maxConcurrency: 1 });
  const payments = await manager.launch(Payments, { id: "payments" });
  if (trouble === "hung") await payments.$shutdown();
  const shop = await manager.launch(Shop, { id: "shop" });
  console.log(await shop.order(orders[trouble]));
} catch (error) {
  console.error(`${error.name}: ${error.message}`);
  process.exitCode = 1;
} finally {
  await manager.close();
}
