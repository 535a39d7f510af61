// The viewer of `lyceum dev`, on one real server with one real program whose orders hang.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer, request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { overflowing, pages } from "./pages.js";

// The name stands for a site that has pointed its own DNS at this machine.
const open = pages({ args: ["--host-resolver-rules=MAP rebound.test 127.0.0.1"] });
const pathOf = (file) => fileURLToPath(new URL(file, import.meta.url));
let dev;
let key;

async function startUntilLine(args, env) {
  const child = spawn(process.execPath, args, {
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const ended = once(child, "exit");
  const [line] = await Promise.race([once(child.stdout, "data"), ended.then(() => Promise.reject(new Error(args)))]);
  return { line: String(line), stop: (signal) => child.kill(signal) && ended };
}

beforeAll(async () => {
  const data = mkdtempSync(join(tmpdir(), "lyceum-test-"));
  const flags = ["--data", data, "--port", "0", "--nats-port", "0", "--namespace", "store", "--json"];
  const servers = await startUntilLine([pathOf("../../dist/cli/main.js"), "dev", ...flags]);
  dev = JSON.parse(servers.line);
  key = dev.viewerLink.split("key=")[1];
  const env = { ...dev.variables, OTEL_SERVICE_NAME: "app" };
  const program = await startUntilLine(["--import", "lyceum/register", pathOf("fixtures/shop.js")], env).catch(
    async (error) => {
      await servers.stop("SIGTERM");
      throw error;
    },
  );
  return async () => {
    await program.stop("SIGKILL");
    await servers.stop("SIGTERM");
    rmSync(data, { recursive: true, force: true });
  };
});

const at = (place) => `${dev.viewer}/#/${place}${place.includes("?") ? "&" : "?"}key=${key}`;
const any = expect.any(String);

/** A request with exactly these headers, which `fetch` would not allow. */
async function ask(path, headers, body) {
  const sent = request(dev.viewer + path, { method: body ? "POST" : "GET", headers }).end(body);
  const [response] = await once(sent, "response");
  return { status: response.statusCode, text: Buffer.concat(await response.toArray()).toString() };
}
const restock = (sku) => JSON.stringify({ agent: "stock", action: "restock", args: [{ sku, count: 1 }] });
const storedText = async () => (await ask("/api/live/agent?id=stock", { "x-lyceum-key": key })).text;

test("opens on the agents and their open calls, and takes the key out of the address", async () => {
  const { page, cells } = await open(dev.viewerLink);
  await cells(".agents").toEqual(
    expect.arrayContaining([
      ["payments", "Payments", "offline", "–", "–", "–", "2", "0", any],
      ["shop", "Shop", "online", "2", "0", "0", "0", "0", expect.stringMatching(/:\d+$/)],
    ]),
  );
  const order = [
    ["Shop/order", "shop", "running", any],
    ["Payments/charge", "payments", "mailbox", any],
  ];
  await cells(".open").toEqual([...order, ...order]);
  expect(await page.locator('.open [data-depth="1"]').count()).toBe(2);
  expect(page.url()).toBe(`${dev.viewer}/#/now`);
  await page.getByLabel("Search").fill("STOCK");
  await cells(".agents").toHaveLength(1);
});

test("shows the doctor's finding on every page, and fits a narrow window", async () => {
  const { page, texts } = await open(at("now"), { viewport: { width: 390, height: 800 } });
  await texts("#findings b").toContainEqual(expect.stringMatching(/"payments".*offline/));
  for (const [place, part] of [
    ["agent?id=stock", ".state-text"],
    ["now", ".agents"],
    ["actions", ".figures"],
    ["map", ".calls"],
    ["logs?text=reserved", ".logs"],
    ["traces", ".traces"],
  ]) {
    await page.goto(`${dev.viewer}/#/${place}`);
    await page.locator(part).waitFor();
    expect([await page.locator("#findings b").first().isVisible(), await overflowing(page)], place).toEqual([true, []]);
  }
});

test("lists the hung orders under their own name, and marks the map", async () => {
  const { page, texts } = await open(at("traces?unfinished=on"));
  await texts(".traces .name").toEqual(["Shop/orderunfinished", "Shop/orderunfinished"]);
  await page.locator(".traces a").first().click();
  await texts(".waits").toEqual(['It waits for "charge" of agent "payments".']);
  await page.goto(`${dev.viewer}/#/map`);
  await texts("[data-trouble=stuck] .title").toEqual(["Payments"]);
  await texts("[data-trouble=failing] .title").toEqual(["Shop"]);
  await texts(".map text.waiting").toEqual(["2 waiting"]);
  await texts(".node.client .title").toEqual(["app"]);
});

test("says where a real error was thrown", async () => {
  const { page, texts } = await open(at("traces?action=refund"));
  await page.locator(".traces a").click();
  await texts(".row .remarks").toEqual([expect.stringMatching(/^at .*shop\.js:\d+/)]);
});

test("shows an agent's schedules and stored state, with secrets masked and text as text", async () => {
  const { page, texts, cells } = await open(at("agent?id=stock"));
  await cells(".schedules").toEqual([
    ["yearly", expect.stringMatching(/^restock\({"sku":"A-17"/), "0 9 1 1 * (UTC)", any],
  ]);
  expect(JSON.parse(await page.locator(".state-text").textContent())).toMatchObject({
    shelves: { "A-17": 38 },
    apiKey: "[Redacted]",
    supplier: { database: "postgres://stock:[Redacted]@db/stock", payments: { $handle: "payments" } },
  });
  expect(await storedText()).not.toContain("hidden-");
  await page.getByRole("link", { name: "Now" }).click();
  await page.getByRole("link", { name: "<img" }).click();
  await texts("h1 > :first-child").toEqual([expect.stringMatching(/^<img.*>\\u202egnp\.exe$/)]);
  expect(await page.locator("main img").count()).toBe(0);
});

test("calls an action from a form of its schemas, or with JSON where it has none", async () => {
  const { page, texts } = await open(at("agent?id=stock"));
  const call = () => page.getByRole("button", { name: "Call" }).click();
  const result = () => expect.poll(async () => (await page.locator(".outcome pre").allTextContents()).map(JSON.parse));
  await page.getByLabel("Action").selectOption("restock");
  await page.getByLabel("sku").fill("B-4");
  await page.getByLabel("count").fill("101");
  await call();
  await texts(".outcome .trouble").toEqual([expect.stringContaining("INVALID_ARGUMENT")]);
  await page.getByLabel("count").fill("7");
  await page.getByLabel("speed").selectOption("fast");
  await call();
  await result().toEqual([{ sku: "B-4", count: 7, speed: "fast" }]);
  await texts(".state-text").toEqual([expect.stringContaining('"B-4": 7')]);
  expect(await page.getByLabel("sku").inputValue()).toBe("B-4");

  await page.getByLabel("Action").selectOption("audit");
  await page.getByLabel("Arguments").pressSequentially("[3");
  await call();
  await texts(".outcome .trouble").toEqual([expect.stringContaining("this is not JSON")]);
  await page.getByLabel("Arguments").fill("[3]");
  await call();
  await result().toEqual([[1, 2, 3]]);
});

test("shows no stored data and no form without the key", async () => {
  const { page, texts } = await open(`${dev.viewer}/#/agent?id=stock`);
  await texts(".locked:visible").toEqual([expect.stringContaining("open the link")]);
  expect(await page.locator(".state-text, form").count()).toBe(0);
  expect((await ask("/api/live/agent?id=stock", { "x-lyceum-key": "wrong" })).text).not.toContain("shelves");
  expect((await ask("/api/live/call", { "x-lyceum-key": "wrong" }, restock("keyless"))).status).toBe(403);
});

test("refuses requests that are not its own page's, even with the key", async () => {
  const own = { "x-lyceum-key": key };
  for (const headers of [
    {},
    { ...own, origin: "http://127.0.0.1:1" },
    { ...own, origin: "null" },
    { ...own, "sec-fetch-site": "same-site" },
    { ...own, host: "rebound.test", origin: "http://rebound.test", "sec-fetch-site": "same-origin" },
  ]) {
    const answers = [
      await ask("/api/live/call", headers, restock("forged")),
      await ask("/api/live/agent?id=stock", headers),
    ];
    expect(answers, JSON.stringify(headers)).toMatchObject([{ status: 403 }, { status: 403 }]);
  }
  const control = JSON.stringify({ agent: "stock", action: "$terminate", args: [] });
  for (const body of [control, "null", "{"]) expect((await ask("/api/live/call", own, body)).status).toBe(400);
  expect((await ask("/api/live/call", own, " ".repeat(2 ** 20 + 1))).status).toBe(413);
  expect(await storedText()).not.toContain("forged");
});

test("lets another site's page neither call nor read, also under a name that it points here", async () => {
  const site = createServer((_, response) => response.setHeader("content-type", "text/html").end("<p>Elsewhere"));
  await once(site.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void site.close());
  const [elsewhere, rebound] = [
    `http://127.0.0.1:${site.address().port}`,
    dev.viewer.replace("127.0.0.1", "rebound.test"),
  ];
  const { page } = await open(elsewhere, { origins: [elsewhere, rebound, dev.viewer] });
  const attempts = (base) =>
    page.evaluate(
      ({ base, key, body }) => {
        const headers = { "x-lyceum-key": key };
        const attempt = (path, options) =>
          fetch(base + path, options).then(
            ({ ok }) => ok,
            () => false,
          );
        return Promise.all([
          attempt("/api/live/agent?id=stock", { headers }),
          attempt("/api/live/call", { method: "POST", headers, body }),
          attempt("/api/live/call", { method: "POST", headers, body, mode: "no-cors" }),
        ]);
      },
      { base, key, body: restock("foreign") },
    );
  expect(await attempts(dev.viewer)).toEqual([false, false, false]);
  await page.goto(rebound);
  expect(await attempts(rebound)).toEqual([false, false, false]);
  expect(await storedText()).toMatch(/^(?!.*foreign).*shelves/);
});
