// Follows docs/start/tutorial.md with the packed tarball, using every block of the page in turn. Only the tarball's path
// and the ports are changed, since the usual ports may be taken.
import { writeFileSync } from "node:fs";
import { basename, delimiter, dirname, join } from "node:path";
import { expect, test } from "vitest";
import { pages } from "../browser/pages.js";
import { blocksOf, read } from "../docs/fixtures/pages.js";
import { goTool } from "../support/go-tools.js";
import { freePorts, jaegerQueries } from "../support/jaeger.js";
import { base } from "./commands.js";
import { newFolder, published } from "./project.js";
import { expectToShow, startShell } from "./terminal.js";

const open = pages();

/** As on macOS, where `sh` is bash. Then `npx` passes Ctrl-C on, and a command gets it twice. */
const SHELL = { npm_config_script_shell: "bash" };

/** Someone who works through the page. Each method takes the page's next block. */
class Reader {
  /** The `export` lines that the reader has pasted into the terminals. */
  exports = "";

  constructor(markdown, folder) {
    this.blocks = blocksOf(markdown);
    this.folder = folder;
  }

  #next(language) {
    const block = this.blocks.shift();
    expect(block?.language, `the block at line ${block?.line}`).toBe(language);
    return block.code;
  }

  save() {
    const code = this.#next("ts");
    writeFileSync(join(this.folder, /^\/\/ (\S+)/.exec(code)[1]), code);
  }

  start({ exports = this.exports, env } = {}) {
    return startShell(`${exports}\n${this.#next("sh")}`, { cwd: this.folder, env: { ...SHELL, ...env } });
  }

  async see(shell) {
    await expectToShow(shell, this.#next("text"));
    return shell;
  }

  /** Runs a command to its end, and checks the output that the page shows for it. */
  async run(exitCode = 0) {
    const shell = this.start();
    expect(await shell.ended, shell.output()).toBe(exitCode);
    await this.see(shell);
  }
}

test("the tutorial works as written, and prints what it shows", async () => {
  const jaegerFolder = dirname(await goTool("jaeger"));
  const { NATS, VIEWER, SHOP, ...jaegerPorts } = await freePorts(["NATS", "VIEWER", "SHOP"]);
  const markdown = read("docs/start/tutorial.md")
    .replace(`/path/to/${basename(published.tarball)}`, published.tarball)
    .replace(/^npx lyceum dev/gm, `$& --nats-port ${NATS} --port ${VIEWER}`)
    .replace(/\b3000\b/g, SHOP)
    .replace(/\b4319\b/g, jaegerPorts.OTLP_HTTP_PORT);
  const reader = new Reader(markdown, newFolder());

  // 1. Make a project
  const install = reader.start();
  expect(await install.ended, install.output()).toBe(0);
  reader.folder = join(reader.folder, "shop");

  // 2. An agent with state, and 3. A second agent
  for (let step = 2; step <= 3; step++) {
    reader.save();
    reader.save();
    await reader.run();
  }

  // 4. A service in two processes
  let dev = await reader.see(reader.start());
  reader.exports = dev
    .output()
    .match(/^ *export .*/gm)
    .join("\n");
  let stock = await reader.see(reader.start());
  reader.save();
  const shop = await reader.see(reader.start());
  await reader.run();
  await reader.run();

  // 5. The trace in the viewer
  const { page, texts } = await open(/^Viewer +(\S+)/m.exec(dev.output())[1]);
  await page.getByRole("link", { name: "stock", exact: true }).click();
  await texts(".state-text").toEqual([expect.stringMatching(/flask\W+9/)]);
  await page.getByRole("link", { name: "Traces", exact: true }).click();
  await page.getByRole("link", { name: "Shop/order" }).click();
  await texts("main").toEqual([expect.stringMatching(/2 processes.*Shop\/order.*Stock\/reserve.*reserved/s)]);
  await page.goto("about:blank");

  // 6. The same trace in Jaeger. The sampler keeps it from sending its own traces to the default port.
  const env = { ...jaegerPorts, PATH: jaegerFolder + delimiter + base.PATH, OTEL_TRACES_SAMPLER: "always_off" };
  const jaeger = reader.start({ exports: "", env });
  await expect.poll(jaeger.output).toContain("Everything is ready");
  await dev.interrupt();
  dev = reader.start({ exports: "" });
  await expectToShow(dev, "Ctrl-C stops the server and the collector.");
  await reader.run();
  const { traces } = jaegerQueries(jaegerPorts);
  const spans = async () =>
    (await traces("shop", "Shop/order")).flat().map(({ service, name }) => `${service} ${name}`);
  await expect
    .poll(async () => (await spans()).sort())
    .toEqual(["shop Shop/order", "shop Shop/order", "shop Stock/reserve", "stock Stock/reserve"]);

  // 7. Find a fault with the doctor. In place of the reader's five seconds, it waits until there is a finding.
  await stock.interrupt();
  const hungOrder = reader.start();
  const findings = async () => {
    const doctor = startShell(`${reader.exports}\nnode_modules/.bin/lyceum doctor`, { cwd: reader.folder });
    await doctor.ended;
    return doctor.output();
  };
  await expect.poll(findings, { interval: 2500, timeout: 120_000 }).toContain("offline");
  await reader.run(1);
  await reader.run();
  expect(hungOrder.output()).toBe("");
  stock = reader.start();
  await reader.see(hungOrder);
  expect(await findings()).not.toContain("offline");

  // 8. Clean up
  for (const shell of [shop, stock, dev, jaeger]) await shell.interrupt();
  expect(reader.blocks).toEqual([]);
});
