import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { scratchFolder, startNode } from "../support/processes.js";

const script = fileURLToPath(new URL("../../scripts/check-imports.js", import.meta.url));

/** The faults that the script finds in a project of these files. Each is given `opening` as its first line. */
async function faultsOf(files, opening = "// What it is for.\n") {
  const opened = Object.entries(files).map(([path, code]) => [path, opening + code]);
  const { code, stderr } = await startNode([script, scratchFolder(Object.fromEntries(opened))]).ended;
  expect(code).toBe(stderr === "" ? 0 : 1);
  return stderr.split("\n").filter(Boolean);
}

test("imports that point down pass, and so do those in comments", async () => {
  const faults = await faultsOf({
    "src/wire/a.ts": '/**\nimport "../manager/b.js";\n*/\nimport "../async/timers.js";',
    "src/manager/b.ts": 'import type { A } from "../wire/a.js";',
    "src/exchange/exchange.ts": 'import "./inbound/c.js";',
    "src/exchange/inbound/c.ts": 'import "../nats/n.js";\nimport { connect } from "@nats-io/transport-node";',
    "src/runtime/run.ts": 'import "./lifecycle/l.js";',
    "src/runtime/state/s.ts": 'import "../errors.js";',
    "testing/d.ts": 'import "@opentelemetry/sdk-trace";\nimport "../src/index.js";',
    "cli/e.ts": 'await import("../collector/f.js");',
    "collector/f.ts": 'export * from "../src/version.js";',
  });
  expect(faults).toEqual([]);
});

test("each import that points up or sideways is named, also one of types or by URL", async () => {
  const faults = await faultsOf({
    "collector/f.ts": 'export * as all from "../src/agent/a.js";',
    "instrumentation/i.ts": 'import "../collector/f.js";',
    "src/async/a.ts": 'type B = import("../wire/b.js").B;',
    "src/exchange/inbound/i.ts": 'export type { O } from "../outbound/o.js";',
    "src/exchange/nats/n.ts": 'import "../exchange.js";',
    "src/index.ts": 'await import("../collector/c.js");',
    "src/runtime/state/s.ts": 'import type { D } from "../dispatch/d.js";',
    "src/stray.ts": "",
    "src/telemetry/t.ts": 'new URL("../../instrumentation/sdk.js", import.meta.url);',
    "src/wire/up.ts": 'import {\n  a,\n  type B,\n} from "../manager/b.js";',
  });
  expect(faults).toEqual([
    "collector/f.ts: collector may not import src/agent/a.ts",
    "instrumentation/i.ts: instrumentation may not import collector/f.ts",
    "src/async/a.ts: src/async may not import src/wire/b.ts",
    "src/exchange/inbound/i.ts: src/exchange/inbound may not import src/exchange/outbound/o.ts",
    "src/exchange/nats/n.ts: src/exchange/nats may not import src/exchange/exchange.ts",
    "src/index.ts: CommonJS has no top-level await; move it into an async function",
    "src/index.ts: src may not import collector/c.ts",
    "src/runtime/state/s.ts: src/runtime/state may not import src/runtime/dispatch/d.ts",
    "src/stray.ts: give src/stray a place in scripts/check-imports.js",
    "src/telemetry/t.ts: import.meta is lost in a bundle; use src/packaging/programs.ts or own-files.ts",
    "src/telemetry/t.ts: src may not import instrumentation/sdk.ts",
    "src/wire/up.ts: src/wire may not import src/manager/b.ts",
  ]);
});

test("NATS and OpenTelemetry may be imported only by their own folders", async () => {
  const faults = await faultsOf({
    "cli/c.ts": 'import "lyceum/collector";',
    "src/agent/a.ts": 'import * as api from "@opentelemetry/api";',
    "src/agent/b.ts": 'import nats, { x } from "@nats-io/jetstream";',
    "src/telemetry/t.ts": 'import "@opentelemetry/sdk-node";',
  });
  expect(faults).toEqual([
    "cli/c.ts: imports lyceum/collector, but use a relative path inside the package",
    "src/agent/a.ts: imports @opentelemetry/api, but within src and cli, only src/telemetry may import OpenTelemetry",
    "src/agent/b.ts: imports @nats-io/jetstream, but only src/exchange may import NATS",
    "src/telemetry/t.ts: imports @opentelemetry/sdk-node, but src/telemetry may import the API only",
  ]);
});

test("the only circle allowed is among the files of Agent, Handle and Manager", async () => {
  const allowed = {
    "src/agent/agent.ts": 'import type { Manager } from "./manager.js";',
    "src/agent/manager.ts": 'import type { Handle } from "./handle.js";',
    "src/agent/handle.ts": 'import type { Agent } from "./agent.js";',
  };
  expect(await faultsOf(allowed)).toEqual([]);
  const faults = await faultsOf({
    ...allowed,
    "src/agent/handle.ts": 'import type { Agent } from "./agent.js";\nimport type { Task } from "./task.js";',
    "src/agent/task.ts": 'import type { Manager } from "./manager.js";',
    "src/wire/a.ts": 'import "./b.js";',
    "src/wire/b.ts": 'import type { A } from "./a.js";',
  });
  expect(faults).toEqual([
    "circle: src/agent/handle.ts -> src/agent/task.ts -> src/agent/manager.ts -> src/agent/handle.ts",
    "circle: src/wire/a.ts -> src/wire/b.ts -> src/wire/a.ts",
  ]);
});

test("a folder holds at most 15 source files", async () => {
  const filled = (folder, count) => Array.from({ length: count }, (_, index) => [`${folder}/f${index}.ts`, ""]);
  const files = [...filled("collector/viewer", 15), ["collector/viewer/page.css", ""], ...filled("src/wire", 16)];
  expect(await faultsOf(Object.fromEntries(files))).toEqual(["src/wire: holds 16 source files, and 15 is the most"]);
});

test("a file must open with a comment of its own", async () => {
  const files = {
    "cli/main.ts": "#!/usr/bin/env node\n// The command.\n",
    "src/wire/block.ts": "/** What it is for. */\n\nexport const a = 1;",
    "src/wire/declaration.ts": "/** A number. */\nexport const a = 1;\n/** More. */\n\n",
    "src/wire/late.ts": 'import "node:fs";\n// Too late.',
  };
  expect(await faultsOf(files, "")).toEqual([
    "src/wire/declaration.ts: open it with a comment that says what it is for",
    "src/wire/late.ts: open it with a comment that says what it is for",
  ]);
});

test("two exported types may not share a name, though one may be exported again", async () => {
  const faults = await faultsOf({
    "collector/a.ts": "export interface Entry {}\ninterface Local {}",
    "src/index.ts": 'export type { Entry } from "./wire/b.js";',
    "src/wire/b.ts": "export abstract class Entry {}\nexport type Local = 1;",
  });
  expect(faults).toEqual(["type Entry: exported by collector/a.ts and src/wire/b.ts; give each a name of its own"]);
});
