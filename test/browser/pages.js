// Opens the viewer in Chromium for the tests of one file.
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";

function findChromium() {
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const onPath = names.flatMap((name) => process.env.PATH.split(delimiter).map((folder) => join(folder, name)));
  const found = process.env.LYCEUM_CHROMIUM ?? onPath.find((path) => existsSync(path));
  if (!found) throw new Error("These tests need Chromium. Put it on PATH, or set LYCEUM_CHROMIUM to its path.");
  return found;
}

/** Gives a function that opens an address. The test fails if the page throws, breaks its policy or asks another origin. */
export function pages(launchOptions = {}) {
  let browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findChromium(), ...launchOptions });
  });
  afterAll(() => browser?.close());

  return async (address, { origins = [new URL(address).origin], ...options } = {}) => {
    const page = await browser.newPage({ viewport: { width: 1360, height: 720 }, ...options });
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()));
    page.on("request", (request) => origins.includes(new URL(request.url()).origin) || faults.push(request.url()));
    onTestFinished(async () => {
      await page.close();
      expect(faults).toEqual([]);
    });
    await page.goto(address);
    const texts = (selector) => expect.poll(() => page.locator(selector).allTextContents());
    const cells = (table) =>
      expect.poll(() =>
        page
          .locator(`${table} tbody tr`)
          .evaluateAll((rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))),
      );
    return { page, texts, cells };
  };
}

/** The parts of a page that are wider than its window. Only the map may scroll sideways. */
export function overflowing(page) {
  return page.evaluate(() =>
    [...document.querySelectorAll("html, header, .toolbar, .scroll, section, footer, .details")]
      .filter((element) => element.scrollWidth > innerWidth || element.getBoundingClientRect().right > innerWidth)
      .map((element) => `${element.tagName} ${element.className}`),
  );
}
