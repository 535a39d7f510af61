import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, inject, onTestFinished } from "vitest";
import { startCollector } from "../../dist/collector/index.js";
import { startNats } from "../../dist/testing/index.js";
import { blocksOf, read } from "../docs/fixtures/pages.js";
import { base, execute, succeed, withoutStalls } from "./commands.js";

/** `paths` has the PATH of a user of Node 20, 22 or 24. */
export const { published, paths, scratch } = inject("package");

/** A new, empty folder outside the checkout. */
export function newFolder(parent = scratch) {
  return mkdtempSync(join(parent, "folder-"));
}

/** A user's project, holding the programs in fixtures/. One that lies `within` another uses what that has installed. */
export function newProject({ PATH = base.PATH, manifest = { type: "module" }, within } = {}) {
  const folder = newFolder(within?.folder);
  function write(name, content) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), typeof content === "string" ? content : JSON.stringify(content));
  }
  write("package.json", { private: true, ...manifest });
  cpSync(fileURLToPath(new URL("fixtures", import.meta.url)), folder, { recursive: true });
  return {
    folder,
    PATH,
    write,
    run: (command, env) => execute(command, { cwd: folder, env: { PATH, ...env } }),
    succeed: (command, env) => succeed(command, { cwd: folder, env: { PATH, ...env } }),
    install: (...packages) => succeed(["npm", "install", ...packages], { cwd: folder, env: { PATH } }),
    /** Writes the recipes with these names, as the docs give them. */
    writeRecipes(...names) {
      for (const name of names) write(name, recipe(`// ${name}\n`));
    },
  };
}

/** The code block of docs/guides/services.md that begins with this text. */
export function recipe(beginning) {
  const block = blocksOf(read("docs/guides/services.md")).find(({ code }) => code.startsWith(beginning));
  if (!block) throw new Error(`docs/guides/services.md has no block that begins with ${beginning}`);
  return block.code;
}

/** The README's program. */
export function firstProgram() {
  return blocksOf(read("README.md")).find(({ language }) => language === "ts").code;
}

/** A collector for this test, and the variables that send a program's telemetry to it. */
export async function newCollector() {
  const collector = await startCollector();
  onTestFinished(collector.close);
  return { collector, env: { OTEL_EXPORTER_OTLP_ENDPOINT: collector.url, OTEL_LOGS_EXPORTER: "otlp" } };
}

/** A NATS server for this test, as the variables that lead to it. */
export async function newServer() {
  const server = await startNats();
  onTestFinished(server.stop);
  return { NATS_URL: server.url, NATS_TOKEN: server.token };
}

/** Starts a web service on a free PORT, with a NATS server. It and its children end with the test. */
export async function startService([program, ...args], cwd, variables) {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  const env = { ...base, ...variables, ...(await newServer()), PORT: String(port) };
  const child = spawn(program, args, { cwd, env, detached: true, stdio: ["ignore", "pipe", "pipe"] });
  const ended = once(child, "close");
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  onTestFinished(async () => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, "SIGKILL");
    await ended;
  });
  const request = (path, method) => fetch(`http://127.0.0.1:${port}${path}`, { method });
  const answers = () => request("/add", "OPTIONS").then(Boolean, () => output);
  await expect.poll(answers, { timeout: 300_000, interval: 200 }).toBe(true);
  return {
    child,
    ended,
    output: () => withoutStalls(output),
    post: async (path) => (await request(path, "POST")).text(),
  };
}

/** Runs a program that greets from two agents, and checks the spans and logs that it exports. */
export async function expectTelemetry(project, command, service, variables) {
  const { collector, env } = await newCollector();
  const result = await project.run(command, { ...env, ...variables });
  expect(result).toEqual({ code: 0, stdout: "Hello, near\nHello, far\n", stderr: "" });

  const traces = collector.traces({ action: "Greeter/greet" });
  expect(traces).toHaveLength(1);
  const { spans, logs, processes } = collector.trace(traces[0].id);
  expect(processes.map((process) => process.service)).toEqual([service, service]);
  const call = (process) => [
    { name: "Greeter/greet", kind: "client", depth: 1, process: 0, status: "ok" },
    { name: "Greeter/greet", kind: "server", depth: 2, process, status: "ok" },
  ];
  expect(spans).toMatchObject([{ name: "request", depth: 0 }, ...call(0), ...call(1)]);
  expect(logs).toMatchObject([
    { message: "greeting", attributes: { name: "near" }, spanId: spans[2].id },
    { message: "greeting", attributes: { name: "far" }, spanId: spans[4].id },
  ]);
}
