import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { connect as connectNats } from "@nats-io/transport-node";
import { connect } from "lyceum";
import { startTelemetry } from "lyceum/instrumentation";
import { expect, onTestFinished, test } from "vitest";
import { scratchFolder } from "../support/processes.js";
import { Worker } from "./fixtures/agents.js";
import { useNats } from "./fixtures/nats.js";
import { fixture, readJsonLines, readLogFolder, start } from "./fixtures/programs.js";
import { startSink } from "./fixtures/sink.js";

const CLI = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));
const connection = useNats();

/** A host with a backend of its own. `launch` starts a Worker on it, with the set-up that `options` give. */
async function startHost(flags) {
  const options = connection();
  const own = await startSink();
  const host = start(
    [CLI, "serve", fixture("agents.js"), "--pool", "lab", "--namespace", options.namespace, ...flags],
    {
      NATS_URL: options.servers,
      NATS_TOKEN: options.nats.token,
      OTEL_EXPORTER_OTLP_ENDPOINT: own.url,
    },
  );
  await expect.poll(() => host.stderr).toContain("Serving pool");
  const manager = await connect(options);
  onTestFinished(() => manager.close());
  return {
    own,
    pid: host.child.pid,
    async launch(id, setup) {
      const telemetry = setup && startTelemetry(setup);
      return manager.launch(Worker, { id, executor: { pool: "lab" } }).finally(() => telemetry?.shutdown());
    },
    async stop() {
      await manager.close();
      host.child.kill("SIGTERM");
      return host.ended;
    },
  };
}

const said = (sink) => sink.logs.map((record) => record.body).filter((body) => /^(working on|detail of)/.test(body));
const steps = (sink) => sink.spans.map((span) => span.name).filter((name) => name.startsWith("step of"));

test("each agent's set-up applies to it and its children, for its lifetime, and to no other", async () => {
  const [red, blue] = [await startSink(), await startSink()];
  const host = await startHost(["--allow-endpoint", red.url, "--allow-endpoint", blue.url]);
  const first = await host.launch("red", { endpoint: red.url, logLevel: "debug", capture: true });
  const second = await host.launch("blue", { endpoint: blue.url });
  const bare = await host.launch("bare");
  await Promise.all([first.work("r"), second.work("b"), bare.work("n")]);
  await first.relay(bare, "r to n");
  await bare.relay(second, "n to b");
  await first.delegate("r inline", "inline");
  await first.delegate("r child", "process");
  await first.$shutdown();
  await (await host.launch("red")).work("later");
  const { stderr } = await host.stop();

  const ofRed = ["r", "r inline", "r child"];
  expect(said(red).sort()).toEqual(ofRed.flatMap((label) => [`working on ${label}`, `detail of ${label}`]).sort());
  expect(steps(red).sort()).toEqual(ofRed.map((label) => `step of ${label}`).sort());
  expect(said(blue)).toEqual(["working on b", "working on n to b"]);
  expect(steps(blue)).toEqual(["step of b", "step of n to b"]);

  const onHost = (sink) => sink.spans.filter((span) => span.resource["process.pid"] === host.pid);
  const about = (sink, id) => onHost(sink).filter((span) => span.attributes["lyceum.agent.id"] === id);
  expect(about(red, "bare")).toMatchObject([{ name: "Worker/work", attributes: { "lyceum.call.source": "red" } }]);
  expect(about(red, "red").map((span) => span.name)).toEqual(expect.arrayContaining(["start Worker", "stop Worker"]));
  expect(about(red, "blue")).toEqual([]);
  expect(about(blue, "blue")).toHaveLength(onHost(blue).length - 2);
  expect(onHost(red).some((span) => "lyceum.call.arguments" in span.attributes)).toBe(true);
  expect(onHost(blue).some((span) => "lyceum.call.arguments" in span.attributes)).toBe(false);

  // The host keeps everything, at its own level.
  const all = [...ofRed, "b", "n", "r to n", "n to b", "later"];
  expect(said(host.own).sort()).toEqual(all.map((label) => `working on ${label}`).sort());
  expect(stderr).not.toMatch(/detail of|skipped|dropped/);
});

test("the headers of a set-up are not sent to the host", async () => {
  const sink = await startSink();
  const host = await startHost(["--allow-endpoint", sink.url]);
  const { servers, nats } = connection();
  const listener = await connectNats({ servers, ...nats });
  onTestFinished(() => listener.close());
  let traffic = "";
  listener.subscribe(">", { callback: (_, message) => (traffic += message.string()) });
  await listener.flush();
  await host.launch("red", { endpoint: sink.url, headers: { authorization: "hunter2" } });
  await listener.flush();
  expect([traffic.includes(sink.url), traffic.includes("hunter2")]).toEqual([true, false]);
});

test("an id that is launched again at once gets its new set-up", async () => {
  const folder = scratchFolder();
  const host = await startHost(["--allow-folder", folder]);
  const files = Array.from({ length: 8 }, (_, n) => join(folder, `${n}.log`));
  for (const [n, file] of files.entries()) {
    const worker = await host.launch("same", { endpoint: false, file });
    await worker.work(`round ${n}`);
    await worker.$shutdown();
  }
  const rounds = files.map((file) => readFileSync(file, "utf8").match(/working on round \d/g));
  expect(rounds).toEqual(files.map((_, n) => [`working on round ${n}`]));
});

/** A set-up with one destination of each kind that a host must allow. */
async function everyKind() {
  const folder = scratchFolder();
  const sink = await startSink();
  const [file, logFolder, path] = ["agent.log", "logs", "provenance.jsonl"].map((name) => join(folder, name));
  const processors = [{ module: fixture("provenance.js"), options: { path } }];
  return { folder, sink, file, logFolder, path, setup: { endpoint: sink.url, file, pool: logFolder, processors } };
}

test("a host that allows a folder and a module uses them, and closes them with the agent", async () => {
  const { folder, sink, file, logFolder, path, setup } = await everyKind();
  const allowed = ["--allow-folder", folder, "--allow-module", fixture("provenance.js"), "--allow-endpoint", sink.url];
  const host = await startHost(allowed);
  const [worker, bare] = [await host.launch("mine", setup), await host.launch("bare")];
  await Promise.all([worker.work("mine"), bare.work("other")]);
  await worker.$shutdown();

  const provenance = () => readJsonLines(path).filter((line) => line.pid === host.pid);
  await expect.poll(provenance).toMatchObject([{ message: "working on mine" }, { agent: "mine" }, { closed: true }]);
  for (const output of [readFileSync(file, "utf8"), JSON.stringify(readLogFolder(logFolder).lines)]) {
    expect(output.match(/working on \w+/g)).toEqual(["working on mine"]);
  }
});

test("by default a host refuses them all, says so, and runs the agent", async () => {
  const { sink, file, logFolder, path, setup } = await everyKind();
  const host = await startHost([]);
  expect(await (await host.launch("mine", setup)).work("mine")).toMatchObject({ pid: host.pid });
  const { stderr } = await host.stop();

  expect(stderr.match(/--allow-\w+/g).sort()).toEqual([
    "--allow-endpoint",
    "--allow-folder",
    "--allow-folder",
    "--allow-module",
  ]);
  expect([...sink.spans, ...sink.logs].filter((item) => item.resource["process.pid"] === host.pid)).toEqual([]);
  expect(readJsonLines(path).filter((line) => line.pid === host.pid)).toEqual([]);
  expect(readLogFolder(logFolder).lines.filter((line) => line.pid === host.pid)).toEqual([]);
  expect(existsSync(file)).toBe(false);
});
