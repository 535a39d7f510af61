import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { scratchFolder, startNode } from "../support/processes.js";

const script = fileURLToPath(new URL("../../scripts/check-imports.js", import.meta.url));
const check = (files) => startNode([script, scratchFolder(files)]).ended;

test("imports that point down, type imports and comments pass", async () => {
  const result = await check({
    "src/wire/a.ts": 'import type { B } from "../manager/b.js";\n/**\nimport "../manager/b.js";\n*/',
    "src/manager/b.ts": 'import { a } from "../wire/a.js";',
    "src/exchange/c.ts": 'import { connect } from "@nats-io/transport-node";',
    "src/testing/d.ts": 'import "@opentelemetry/sdk-trace";',
    "src/cli/e.ts": 'await import("../../collector/f.js");',
    "collector/f.ts": 'export * from "../src/version.js";',
  });
  expect(result).toMatchObject({ code: 0, stderr: "" });
});

test("each kind of wrong import is named", async () => {
  const { code, stderr } = await check({
    "src/wire/up.ts": 'import {\n  a,\n  type B,\n} from "../manager/b.js";',
    "src/index.ts": 'await import("../collector/f.js");',
    "collector/f.ts": 'export * as all from "../src/agent/a.js";',
    "src/agent/a.ts": 'import "./b.js";\nimport * as api from "@opentelemetry/api";',
    "src/agent/b.ts": 'export { a } from "./a.js";\nimport nats, { x } from "@nats-io/jetstream";',
    "src/telemetry/t.ts": 'import "@opentelemetry/sdk-node";',
    "src/stray.ts": "",
  });
  expect(code).toBe(1);
  expect(stderr.trim().split("\n")).toEqual([
    "collector/f.ts: collector may not import src/agent/a.ts",
    "src/agent/a.ts: imports @opentelemetry/api, but within src, only src/telemetry may import OpenTelemetry",
    "src/agent/b.ts: imports @nats-io/jetstream, but only src/exchange may import NATS",
    "src/index.ts: src/index may not import collector/f.ts",
    "src/stray.ts: give src/stray a place in scripts/check-imports.js",
    "src/telemetry/t.ts: imports @opentelemetry/sdk-node, but src/telemetry may import the API only",
    "src/wire/up.ts: src/wire may not import src/manager/b.ts",
    "cycle: src/agent/a.ts -> src/agent/b.ts -> src/agent/a.ts",
  ]);
});
