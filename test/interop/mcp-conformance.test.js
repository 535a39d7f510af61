// MCP's own conformance suite, against a server on loopback. docs/guides/mcp.md publishes the counts.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { startMcpServer } from "lyceum/mcp";
import { expect, test } from "vitest";
import { ROOT, read } from "../docs/fixtures/pages.js";
import { REVISIONS } from "../mcp/fixtures/clients.js";
import { scratchFolder, startNode } from "../support/processes.js";
import { useWorld } from "../support/world.js";
import { SchemaSubject, Subject } from "./fixtures/conformance-agents.js";

const SUITE = join(ROOT, "node_modules/@modelcontextprotocol/conformance/dist/index.js");
const PRELOAD = new URL("fixtures/glob-sync.js", import.meta.url).href;
const world = useWorld();

/** Scenarios about optional parts of the protocol that the server does not offer. */
const NOT_OFFERED = new RegExp(
  [
    "resource-not-found|^resources-|^prompts-|non-tool-request|^completion-|logging",
    "sampling|list-roots|multiple-input-requests|capability-check",
    "sse-polling|custom-header",
  ].join("|"),
);

/** Checks of the other scenarios that do not pass, and why. */
const EXPLAINED = {
  "2025-11-25": [],
  "2026-07-28": [
    // They need prompts or resources.
    "sep-2549-prompts-list-caching-hints",
    "sep-2549-resources-list-caching-hints",
    "sep-2549-resources-read-caching-hints",
    "sep-2549-resources-templates-list-caching-hints",
    "sep-2575-server-sends-prompts-list-changed-on-subscription",
    // They need a tool that can't be called without sampling, or one that changes the list of tools.
    "sep-2575-missing-capability-http-400",
    "sep-2575-server-rejects-undeclared-capability",
    "sep-2575-server-sends-tools-list-changed-on-subscription",
    // It sends an answer to a question that was never asked. That starts a task, which asks.
    "sep-2322-ignore-unexpected-params",
  ],
};

test.for(REVISIONS)("revision %s", async (revision) => {
  const manager = await world.connect();
  const agents = { test: await manager.launch(Subject), json_schema_2020_12: await manager.launch(SchemaSubject) };
  const { url } = await startMcpServer(manager, { agents, port: 0 });
  const folder = scratchFolder();
  const flags = ["--url", url, "--suite", "all", "--spec-version", revision, "--output-dir", folder];
  const { stderr } = await startNode(["--import", PRELOAD, SUITE, "server", ...flags]).ended;

  const scenarios = readdirSync(folder);
  expect(scenarios, stderr.slice(-2000)).not.toEqual([]);
  const applying = scenarios.filter((name) => !NOT_OFFERED.test(name.replace(/^server-/, "")));
  const checks = applying
    .flatMap((name) => JSON.parse(readFileSync(join(folder, name, "checks.json"), "utf8")))
    .filter(({ status }) => status !== "INFO");
  const others = checks.filter(({ status }) => status !== "SUCCESS");
  expect(others.map(({ id }) => id).sort(), JSON.stringify(others, null, 2)).toEqual(EXPLAINED[revision].toSorted());
  const counts = [revision, scenarios.length, applying.length, checks.length, checks.length - others.length];
  expect(read("docs/guides/mcp.md").match(/^\| 20.*/gm)).toContain(`| ${counts.join(" | ")} |`);
});
