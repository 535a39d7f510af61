import { statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { expect, onTestFinished, test } from "vitest";
import { isRunning, scratchFolder, startLyceum, startNode } from "../support/processes.js";

const traced = fileURLToPath(new URL("fixtures/traced.js", import.meta.url));
const launch = (data, ...args) => startLyceum(["dev", "--data", data, "--port", "0", "--nats-port", "0", ...args]);

async function dev(data, ...args) {
  const run = launch(data, "--json", ...args);
  await expect.poll(() => run.stdout + run.stderr).toContain("\n");
  return { run, ...JSON.parse(run.stdout) };
}

async function streamsOf({ variables }) {
  const connection = await connect({ servers: variables.NATS_URL, token: variables.NATS_TOKEN, reconnect: false });
  onTestFinished(() => connection.close());
  return (await jetstreamManager(connection)).streams;
}

test.skipIf(process.platform === "win32")("streams, traces and the token outlast a restart", async () => {
  const data = join(scratchFolder(), "data");
  const first = await dev(data);
  await (await streamsOf(first)).add({ name: "KEPT" });
  const program = startNode(["--import", "lyceum/register", traced, "return"], { env: first.variables });
  expect(await program.ended).toMatchObject({ code: 0, stderr: "" });
  first.run.child.kill("SIGINT");
  expect(await first.run.ended).toMatchObject({ code: 0, stderr: "" });
  expect(isRunning(first.natsPid)).toBe(false);
  expect(statSync(join(data, "token")).mode & 0o077).toBe(0);

  const second = await dev(data);
  expect(second.variables.NATS_TOKEN).toBe(first.variables.NATS_TOKEN);
  expect(await (await streamsOf(second)).names().next()).toEqual(["KEPT"]);
  expect(await (await fetch(`${second.viewer}/api/traces`)).json()).toMatchObject({ traces: [{ name: "the work" }] });
});

test("it prints the variables to set, and leaves out the token on request", async () => {
  const run = launch(scratchFolder(), "--no-token");
  await expect.poll(() => run.stdout).toContain("Ctrl-C");
  expect(run.stdout).toMatch(/NATS_URL.*nats:\/\/127\.0\.0\.1.*OTEL_EXPORTER_OTLP_ENDPOINT.*http:\/\/127\.0\.0\.1/s);
  expect(run.stdout).not.toContain("NATS_TOKEN");
});

test("a folder or port in use is refused with the fix, and the server's death ends the command", async () => {
  const data = scratchFolder();
  const { run, nats, viewer, natsPid } = await dev(data);
  const refused = await Promise.all([
    launch(data).ended,
    launch(scratchFolder(), "--nats-port", new URL(nats).port).ended,
    launch(scratchFolder(), "--port", new URL(viewer).port).ended,
    launch(scratchFolder(), "--port", "http").ended,
    launch(join(data, "token")).ended,
  ]);
  expect(refused).toMatchObject([
    { code: 1, stderr: expect.stringContaining("use another folder") },
    { code: 1, stderr: expect.stringContaining('"--nats-port 0" takes a free port') },
    { code: 1, stderr: expect.stringContaining('"--port 0" takes a free port') },
    { code: 2, stderr: expect.stringContaining("--port must be a whole number") },
    { code: 1, stderr: expect.stringContaining("a file is in its way") },
  ]);

  process.kill(natsPid, "SIGKILL");
  expect(await run.ended).toMatchObject({ code: 1, stderr: expect.stringContaining("nats-server stopped") });
});
