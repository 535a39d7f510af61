// MCP's official Python client, in both revisions and over both transports.
import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { startMcpServer } from "lyceum/mcp";
import { beforeAll, expect, test } from "vitest";
import { ROOT } from "../docs/fixtures/pages.js";
import { Shop, Tab } from "../mcp/fixtures/agents.js";
import { REVISIONS } from "../mcp/fixtures/clients.js";
import { CLI, useWorld } from "../support/world.js";

const run = promisify(execFile);
const VENV = join(ROOT, "node_modules/.cache/mcp-venv");
const PYTHON = join(VENV, "bin/python");
const world = useWorld();

beforeAll(async () => {
  await run("python3", ["-m", "venv", VENV]).catch((cause) => {
    throw new Error("This test needs Python 3.11 or later as python3, with its venv module.", { cause });
  });
  await run(PYTHON, ["-m", "pip", "install", "--quiet", "--no-compile", "mcp==2.3.0"]);
});

test("it lists and calls tools, reads errors and progress, answers questions and cancels", async () => {
  const manager = await world.connect();
  const shop = await manager.launch(Shop, { id: "shop" });
  await manager.serve(Tab);
  const { url } = await startMcpServer(manager, { agents: [shop, { keyed: Tab }], port: 0 });
  const command = [process.execPath, CLI, "mcp", "shop", "--keyed", "Tab"];
  const script = join(ROOT, "test/interop/fixtures/mcp_client.py");
  const { stdout, stderr } = await run(PYTHON, [script, url, ...command], { env: world.env, timeout: 120_000 });

  const seen = {
    firstTool: "Shop_price",
    results: [{ item: "sencha", total: "6" }, { result: [1, 2] }, { name: "Ada", isLarge: true }, { result: 2 }],
    refusal: [true, "RangeError: We are out of tea."],
    progress: [
      [1, "1"],
      [2, "2"],
      [1, "steeping"],
    ],
  };
  expect(JSON.parse(stdout)).toEqual([...REVISIONS, ...REVISIONS].map((revision) => ({ revision, ...seen })));
  expect(stderr).toBe("");
  const tasks = (await shop.seen()).map((id) => manager.task(id));
  await expect
    .poll(() => Promise.all(tasks.map(async (task) => (await task.status()).state)))
    .toEqual(Array(4).fill(["completed", "canceled"]).flat());
});
