import { expect, onTestFinished, test } from "vitest";
import { collectors } from "../collector/fixtures/collectors.js";
import { at, call, log, order, send, span, spanId, traceId } from "../collector/fixtures/records.js";
import { overflowing, pages } from "./pages.js";

const start = collectors(onTestFinished);
const openPage = pages();

/** Opens the viewer on some records. */
async function open(records, place = "", options = {}) {
  const collector = await start(records);
  return { collector, ...(await openPage(`${collector.url}/#/${place}`, options)) };
}

const LISTED = ".traces a";
const SELECTED = "[aria-selected=true] .text";
const FIRST = `trace/${traceId(1)}`;
const three = [
  ...order(),
  ...call({ trace: 2, id: 1, from: 10, to: 510 }),
  ...call({ trace: 3, id: 1, name: "Cart/view", from: 20 }),
];

test("lists traces as they arrive, and holds still while paused", async () => {
  const { collector, page, texts } = await open([]);
  await texts(".empty h2").toEqual(["Waiting for traces"]);
  await send(collector, order());
  await texts(LISTED).toEqual(["Orders/place"]);

  await page.clock.install();
  await page.reload();
  await texts(LISTED).toEqual(["Orders/place"]);
  await page.getByRole("button", { name: "Live" }).click();
  await page.evaluate(() => {
    const { fetch } = window;
    window.asked = 0;
    window.fetch = (...args) => ++window.asked && fetch(...args);
  });
  await send(collector, three);
  await page.clock.runFor(30_000);
  expect(await page.evaluate(() => window.asked)).toBe(0);
  await page.getByRole("button", { name: "Paused" }).click();
  await texts(LISTED).toHaveLength(3);

  await collector.close();
  await texts("#connection").toEqual(["The collector is not answering"]);
});

test("filters the list, and keeps the filters in its address", async () => {
  const { page, texts } = await open(three);
  const cases = [
    ["Search", "carderror", "Orders/place"],
    ["Agent", "cart", "Cart/view"],
    ["Action", "reserve", "Orders/place"],
    ["Call id", "call-3-1", "Cart/view"],
    ["At least (ms)", "200", "Counter/add"],
  ];
  for (const [label, value, found] of cases) {
    await page.getByLabel(label, { exact: true }).fill(value);
    await texts(LISTED).toEqual([found]);
    await page.getByLabel(label, { exact: true }).fill("");
  }
  await page.getByLabel("Order").selectOption("Slowest");
  await texts(LISTED).toEqual(["Counter/add", "Orders/place", "Cart/view"]);
  await page.getByLabel("Failed").check();
  await page.reload();
  await texts(LISTED).toEqual(["Orders/place"]);
});

test("draws a call's phases to scale, with log records in place and the critical path", async () => {
  const { page, texts } = await open(order(), `${FIRST}?span=${spanId(8)}`);
  await texts(".row .text").toEqual([
    "Orders/place",
    "placing order items=3",
    "Stock/reserve",
    "reserved sku=A-17",
    "Stock/price",
    "Billing/charge",
    'issuer said no reason="insufficient funds"',
    "Stock/release",
  ]);
  await texts(".overview .process").toEqual(["shop", "orders", "stock", "billing"]);
  await texts(".details .trouble").toEqual(["CardError: card declined"]);
  await texts(".parts .number").toEqual(["4.00 ms", "24.0 ms", "0", "22.0 ms", "0"]);

  const row = page.locator("[aria-selected=true]");
  const track = await row.locator(".track").boundingBox();
  const percent = async (selector) => {
    const { x, width } = await row.locator(selector).boundingBox();
    return [x - track.x, x + width - track.x].map((pixels) => Math.round((pixels / track.width) * 100));
  };
  expect([await percent(".transit"), await percent(".mailbox"), await percent(".action")]).toEqual([
    [40, 90],
    [42, 66],
    [66, 88],
  ]);
  expect(await page.locator(".row", { hasText: "Stock/price" }).locator(".critical").count()).toBe(0);
  expect(await row.locator(".critical:visible").count()).toBe(3);
  await page.getByRole("button", { name: "Critical path" }).click();
  expect(await row.locator(".critical:visible").count()).toBe(0);

  const lanes = await page.locator(".lanes").boundingBox();
  await page.mouse.move(lanes.x + lanes.width / 2, lanes.y + 5);
  await page.mouse.down();
  await page.mouse.move(lanes.x + lanes.width, lanes.y + 5);
  await page.mouse.up();
  expect(await percent(".action")).toEqual([32, 76]);
});

test("works by keyboard alone", async () => {
  const { page, texts } = await open(three);
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  await press("/", ..."stock");
  await texts(LISTED).toEqual(["Orders/place"]);
  await press("ArrowDown", "Enter");
  await texts(SELECTED).toEqual(["Orders/place"]);
  await press("j", "ArrowDown", "ArrowLeft");
  await texts("[aria-expanded=false] .text").toEqual(["Stock/reserve"]);
  await press("e", "z");
  await texts(SELECTED).toEqual(["Billing/charge"]);
  expect(page.url()).toContain(`span=${spanId(7)}`);
  expect(await page.getByRole("button", { name: "Zoom out" }).isVisible()).toBe(true);
  await press("l");
  await texts(".row").toHaveLength(5);
  await press("/", ..."a-17");
  await texts(SELECTED).toEqual(["reserved sku=A-17"]);
  await press("Escape", "Escape");
  await texts(LISTED).toEqual(["Orders/place"]);
  await press("?");
  expect(await page.getByRole("dialog").isVisible()).toBe(true);
  await press("Escape", "2");
  await texts(".node .title").toContain("Billing");
});

test("shows a linked trace once it comes, and keeps the selection as it grows", async () => {
  const { collector, page, texts } = await open([], FIRST);
  await texts(".empty h2").toEqual(["No such trace"]);
  await send(collector, order().slice(2));
  await page.getByText("Stock/price").click();
  await send(collector, order());
  await texts(".heading h1 > :first-child").toEqual(["Orders/place"]);
  await texts(SELECTED).toEqual(["Stock/price"]);
});

test("shows a call whose agent died as never finished", async () => {
  const { page, texts } = await open(call({ id: 1, to: 3000, error: ["AGENT_LOST", "gone"] }), FIRST);
  await texts(".trouble").toEqual(["started and never finished: the agent was lost", "AGENT_LOST: gone"]);
  expect(await page.locator(".row .unfinished").isVisible()).toBe(true);
});

test("shows the time to commit, and remarks on a call in its row", async () => {
  const marks = { "lyceum.call.repeat": true };
  const { page, texts } = await open(call({ id: 1, to: 100, served: [10, 90], commit: 20, marks }), FIRST);
  await texts(".parts .number").toEqual(["20.0 ms", "0", "0", "60.0 ms", "20.0 ms"]);
  await texts(".row .remarks").toEqual(["answered from an earlier run"]);
  const [action, commit] = await Promise.all(
    [".row .action", ".row .commit"].map((s) => page.locator(s).boundingBox()),
  );
  expect([commit.x - action.x, commit.width * 3]).toEqual(Array(2).fill(expect.closeTo(action.width, 0)));
});

test("lets no label of a crowded map hide another, or a node", async () => {
  const calls = ["a", "b", "c"].flatMap((from, row) =>
    ["X", "Y", "Z"].flatMap((to, column) => {
      const error = row === column ? ["Oops", "broke"] : undefined;
      return call({ trace: row * 3 + column + 1, id: 1, name: `${to}/run`, caller: at(from), error });
    }),
  );
  const { page, texts } = await open(calls, "map");
  await texts(".node").toHaveLength(6);
  const boxes = await Promise.all((await page.locator(".map rect").all()).map((rect) => rect.boundingBox()));
  const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
  expect(boxes.filter((a) => boxes.some((b) => a !== b && overlap(a, b)))).toEqual([]);
  expect(await page.locator(".label").count()).toBeGreaterThanOrEqual(6);
});

test("maps which agents call which, with rates, errors and latency", async () => {
  const { page, texts, cells } = await open([...order(1), ...order(2, 1900)], "map");
  await cells(".calls").toEqual([
    ["Orders", "Stock", "price, release, reserve", "6", "3/s", "", "9.50 ms", "34.0 ms"],
    ["shop", "Orders", "place", "2", "1/s", "", "100 ms", "100 ms"],
    ["Orders", "Billing", "charge", "2", "1/s", "2", "50.0 ms", "50.0 ms"],
  ]);
  expect([await page.locator(".edge").count(), await page.locator(".edge.failed").count()]).toEqual([3, 1]);
  await page.locator(".node", { hasText: "Billing" }).click();
  await texts(LISTED).toHaveLength(2);
  expect(await page.getByLabel("Agent").inputValue()).toBe("Billing");
});

test("keeps a wide map scrolled as calls arrive", async () => {
  const { collector, page, texts } = await open(order(), "map", { viewport: { width: 390, height: 800 } });
  await page.locator(".canvas").evaluate((canvas) => canvas.scrollTo(100, 0));
  await send(collector, order(2, 1900));
  await texts("footer").toEqual([expect.stringContaining("2 traces")]);
  expect(await page.locator(".canvas").evaluate((canvas) => canvas.scrollLeft)).toBe(100);
});

test("marks the node where a failure began, and invents no client for a caller's span that is late", async () => {
  const error = ["CardError", "declined"];
  const { texts } = await open(
    [
      ...call({ id: 1, name: "Shop/order", to: 10, served: [1, 9], error }),
      ...call({ id: 3, parent: 2, name: "Billing/charge", source: "shop-1", from: 2, to: 8, served: [3, 7], error }),
      call({ trace: 2, id: 1, name: "Shop/order", source: "client:other", to: 10, served: [1, 9] })[1],
    ],
    "map",
  );
  await texts(".node .title").toEqual(["Billing", "Shop", "app"]);
  await texts("[data-trouble=failing] .title").toEqual(["Billing"]);
});

test("sums up each action, and opens a trace from a point of its plot", async () => {
  const { page, texts, cells } = await open([...order(1), ...order(2, 1903)], "actions");
  await cells(".figures").toContainEqual(["Billing/charge", "2", "1/s", "2", "46.0 ms", "46.0 ms", ""]);
  const split = (name) => page.locator("tr", { hasText: name }).locator(".split").getAttribute("title");
  expect(await split("Orders/place")).toBe("transit 4.00 ms, own code 12.0 ms, calls it made 84.0 ms");
  expect(await split("Stock/reserve")).toBe("transit 4.00 ms, queue 10.0 ms, own code 20.0 ms");
  await page.getByRole("link", { name: "Stock/price" }).click();
  await texts(".plot h2 > :first-child").toEqual(["Stock/price"]);
  await page.locator(".plot circle").last().click();
  await texts(SELECTED).toEqual(["Stock/price"]);
  expect(page.url()).toContain(traceId(2));
});

test("searches the text and fields of all log records, and opens their traces", async () => {
  const outside = log({ trace: 0, time: 200, message: "counted", fields: { sku: "A-17" } });
  const { page, texts } = await open([...order(), outside], "logs");
  await page.getByLabel("Search").fill("sku=a-17");
  await texts(".logs .message").toEqual(["counted sku=A-17", "reserved sku=A-17"]);
  await page.locator(".logs a").click();
  await texts(SELECTED).toEqual(["Stock/reserve"]);
});

test("shows a model and its tokens on the row and for the trace, in a narrow window too", async () => {
  const fields = { "gen_ai.request.model": "large", "gen_ai.usage.input_tokens": 12, "gen_ai.usage.output_tokens": 3 };
  const records = [...order(), span({ id: 20, parent: 2, name: "chat", from: 3, fields })];
  const { page, texts } = await open(records, FIRST, { viewport: { width: 390, height: 800 } });
  await texts(".row .usage").toEqual(["large · 12 tokens in, 3 out"]);
  await texts(".tokens").toEqual(["12 tokens in, 3 out, all by orders-1"]);
  expect(await overflowing(page)).toEqual([]);
  await page.setViewportSize({ width: 1360, height: 720 });
  const isWhole = (label) => label.clientWidth > 0 && label.scrollWidth <= label.clientWidth;
  await expect.poll(() => page.locator(".row .usage span").evaluate(isWhole)).toBe(true);
});

test("renders users' text as text in every view", async () => {
  const markup = '<img src=x onerror="document.title=1"><script>document.title=1</script>\u202e';
  const shown = markup.replace("\u202e", "\\u202e");
  const where = at(markup);
  const records = [
    ...call({ id: 1, name: markup, agentId: markup, to: 5, served: [1, 4], caller: where, error: [markup, markup] }),
    ...[1, 0].map((trace) => log({ trace, span: 2, time: 2, message: markup, fields: { [markup]: markup }, where })),
  ];
  const { collector, page, texts } = await open(records);
  for (const [place, selector] of [
    ["traces", LISTED],
    [FIRST, ".details h2"],
    ["map", ".calls td"],
    ["logs", ".logs .message"],
    ["actions", ".figures td"],
  ]) {
    await page.goto(`${collector.url}/#/${place}`);
    await texts(selector).toContainEqual(expect.stringContaining(shown));
    expect(await page.content()).not.toContain("\u202e");
    expect(await page.locator("main img, main script").count()).toBe(0);
  }
  expect((await fetch(collector.url)).headers.get("content-security-policy")).toMatch(
    /^default-src 'none'; script-src 'self';/,
  );
});

test("follows the system's theme, and remembers another choice", async () => {
  const { page } = await open([], "", { colorScheme: "dark" });
  const isLight = () => page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)) > 128);
  expect(await isLight()).toBe(false);
  await page.getByRole("button", { name: "Theme" }).click();
  await page.reload();
  expect(await isLight()).toBe(true);
});

test("keeps only the rows in sight in the page for a trace of 10,000 spans", async () => {
  const steps = Array.from({ length: 9999 }, (_, n) => span({ id: n + 2, parent: 1, name: `step ${n}`, from: n * 2 }));
  const { page, texts } = await open([span({ id: 1, to: 20_000 }), ...steps], FIRST);
  await texts(SELECTED).toEqual(["work"]);
  await page.keyboard.press("End");
  await texts(SELECTED).toEqual(["step 9998"]);
  await page.locator(".tree").evaluate((tree) => tree.scrollTo(0, tree.scrollHeight / 2));
  await texts(".row .text").toContain("step 5000");
  expect(await page.locator("main *").count()).toBeLessThan(2000);
});
