import { trace } from "@opentelemetry/api";
import { Agent, action, createLogger } from "lyceum";
import { captureTelemetry } from "lyceum/testing";
import { expect, test } from "vitest";
import { Deferred } from "../../dist/src/async/deferred.js";
import { failure, useWorld } from "../support/world.js";

const world = useWorld();
const library = createLogger("library");

class Stock extends Agent {
  gate = new Deferred();
  hold = action(() => this.gate.promise);
  count = action(() => {
    trace.getTracer("database").startSpan("query").end();
    library.info("counting");
  });
}

class Shop extends Agent {
  order = action(async () => (await this.manager.launch(Stock)).count());
}

async function setUp(options) {
  const telemetry = captureTelemetry({ serviceName: "app", logLevel: "info", ...options });
  world.after(() => telemetry.stop());
  return { telemetry, manager: await world.connect() };
}

const serviceOf = ({ resource }) => resource.attributes["service.name"];

test.each([
  [{}, {}, "app", "app"],
  [{}, { serviceName: "store" }, "store", "store"],
  [{ servicePerAgentType: true }, {}, "Shop", "Stock"],
  [{ servicePerAgentType: true }, { serviceName: "store" }, "store", "Stock"],
])("with %o and %o, inline agents are the services %s and %s", async (options, launch, shop, stock) => {
  const { telemetry, manager } = await setUp(options);
  await (await manager.launch(Shop, launch)).order();
  expect(telemetry.spans().map((span) => `${span.name}: ${serviceOf(span)}`)).toEqual([
    `start Shop: ${shop}`,
    "launch Shop: app",
    `start Stock: ${stock}`,
    `launch Stock: ${shop}`,
    `query: ${stock}`,
    `Stock/count: ${stock}`,
    `Stock/count: ${shop}`,
    `Shop/order: ${shop}`,
    "Shop/order: app",
  ]);
  expect(telemetry.logs().map(serviceOf)).toEqual([stock]);
  expect(telemetry.logs()[0].resource.attributes["process.pid"]).toBe(process.pid);
});

test("a service name that is not text is refused", async () => {
  const { manager } = await setUp();
  expect((await failure(manager.launch(Shop, { serviceName: "" }))).message).toContain("serviceName must be text");
});

test("gauges give the live agents and the calls that wait for them, and return to zero", async () => {
  const { telemetry, manager } = await setUp();
  const gauges = async () => {
    const points = (await telemetry.metrics()).flatMap(({ descriptor, dataPoints }) =>
      /^lyceum\.(agents\.live|mailbox\.depth)$/.test(descriptor.name) ? dataPoints : [],
    );
    const ofStock = points.filter(({ attributes }) => attributes["lyceum.agent.type"] === "Stock");
    return Object.fromEntries(
      ofStock.map(({ attributes, value }) => [attributes["lyceum.mailbox.place"] ?? "live", value]),
    );
  };
  const stock = new Stock();
  const busy = await manager.launch(stock, { maxConcurrency: 1 });
  const idle = await manager.launch(Stock);
  expect(await gauges()).toEqual({ live: 2, memory: 0, server: 0 });

  for (let sent = 0; sent < 3; sent++) await busy.$with({ durable: true }).$send("hold");
  await (await world.connect()).handle(busy.$id).$send("hold");
  await expect.poll(gauges).toEqual({ live: 2, memory: 1, server: 2 });

  stock.gate.resolve();
  await Promise.all([busy.hold().then(() => busy.$shutdown()), idle.$shutdown()]);
  await expect.poll(gauges).toEqual({ live: 0, memory: 0, server: 0 });
});
