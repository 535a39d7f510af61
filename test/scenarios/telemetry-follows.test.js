// Bridges, levels by scope and service names follow an agent wherever it runs, and reach `lyceum timeline` whole.
import { fileURLToPath } from "node:url";
import { logs } from "@opentelemetry/api-logs";
import { bridgeConsole, startTelemetry } from "lyceum/instrumentation";
import { expect, onTestFinished, test, vi } from "vitest";
import { readLogFolder } from "../instrumentation/fixtures/programs.js";
import { scratchFolder, startLyceum } from "../support/processes.js";
import { useWorld } from "../support/world.js";
import { Talker } from "./fixtures/talker.js";

const world = useWorld();
const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}.js`, import.meta.url));
const winston = { module: fixture("winston-logger"), export: "logger" };

function logLines(folder) {
  const lines = readLogFolder(folder).lines.filter(({ kind }) => kind === "log");
  return lines
    .map(({ service, scope, message, trace_id }) => `${service} ${scope} ${message} ${Boolean(trace_id)}`)
    .sort();
}

const said = (service, word) => ["Talker", "console", "winston"].map((scope) => `${service} ${scope} ${word} true`);

test("into a thread and a process", async () => {
  const pool = scratchFolder();
  const options = { pool, bridges: [winston], logLevels: { Talker: "debug" }, servicePerAgentType: true };
  const telemetry = startTelemetry({ endpoint: false, ...options });
  onTestFinished(bridgeConsole());
  const manager = await world.connect();
  await (await manager.launch(Talker, { executor: "thread" })).talk("thread");
  await (await manager.launch(Talker, { executor: "process", serviceName: "voice" })).talk("process");
  await manager.close();
  await telemetry.shutdown();
  expect(logLines(pool)).toEqual([...said("Talker", "thread"), ...said("voice", "process")]);
});

test("onto a pool host, for that agent alone", async () => {
  const [pool, hostPool] = [scratchFolder(), scratchFolder()];
  const flags = ["--namespace", world.namespace, "--allow-folder", pool, "--allow-module", winston.module];
  const env = { NATS_URL: world.server.url, NATS_TOKEN: world.server.token, LYCEUM_LOG_POOL: hostPool };
  const noExport = { OTEL_TRACES_EXPORTER: "none", OTEL_LOGS_EXPORTER: "none", OTEL_METRICS_EXPORTER: "none" };
  const host = startLyceum(["serve", fixture("talker"), "--pool", "lab", ...flags], { env: { ...env, ...noExport } });
  await expect.poll(() => host.stderr).toContain("Serving pool");
  const manager = await world.connect();
  const bare = await manager.launch(Talker, { executor: { pool: "lab" } });
  const telemetry = startTelemetry({
    endpoint: false,
    pool,
    bridges: ["console", winston],
    logLevels: { Talker: "debug" },
  });
  const bridged = await manager.launch(Talker, { executor: { pool: "lab" }, serviceName: "voice" });
  await telemetry.shutdown();
  await Promise.all([bare.talk("bare"), bridged.talk("bridged")]);
  await manager.close();
  host.child.kill("SIGTERM");
  await host.ended;
  expect(logLines(pool)).toEqual(said("voice", "bridged"));
  expect(logLines(hostPool)).toEqual(said("voice", "bridged").slice(1));
});

test("a record's severity, event name, body and resource go through a log folder to the timeline", async () => {
  vi.stubEnv("OTEL_RESOURCE_ATTRIBUTES", "service.version=1.2.3");
  onTestFinished(() => vi.unstubAllEnvs());
  const pool = scratchFolder();
  const telemetry = startTelemetry({ endpoint: false, pool });
  const attributes = { resource: "disk", severity: "high" };
  const record = { severityNumber: 22, severityText: "PANIC", eventName: "disk.full", attributes };
  logs.getLogger("storage").emit({ ...record, body: { free: 0 } });
  await telemetry.shutdown();
  const { looseLogs } = JSON.parse((await startLyceum(["timeline", pool, "--json"]).ended).stdout);
  expect(looseLogs.logs).toMatchObject([{ ...record, level: "fatal", scope: "storage", message: '{"free":0}' }]);
  expect(looseLogs.processes).toMatchObject([{ resource: { "service.version": "1.2.3" } }]);
});
