// TypeScript calls Python here. Python calls TypeScript in python/tests/test_typescript.py, which pytest runs.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { join } from "node:path";
import { Agent, action, RemoteError, state } from "lyceum";
import { toolsOf } from "lyceum/tools";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { findBinary } from "../../dist/src/exchange/embedded/binary.js";
import { blocksOf, ROOT, read } from "../docs/fixtures/pages.js";
import { Counter, Worker } from "../fixtures/agents.js";
import { startJaeger } from "../support/jaeger.js";
import { scratchFolder } from "../support/processes.js";
import { CLI, failure, useWorld } from "../support/world.js";

const PACKAGE = join(ROOT, "python");
const PYTHON = join(PACKAGE, ".venv/bin/python");
const world = useWorld({ limits: { reconnectGrace: 1000 } });

function start(command, args, env) {
  const child = spawn(command, args, { cwd: PACKAGE, env, stdio: ["ignore", "pipe", "pipe"] });
  const run = { child, output: "" };
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (data) => (run.output += data));
  run.exited = once(child, "close").then(([code, signal]) => code ?? signal);
  return run;
}

/** What a program printed. It fails with that unless the program succeeds. */
async function succeed(command, args, env) {
  const run = start(command, args, env);
  const code = await run.exited;
  if (code !== 0) throw new Error(`${[command, ...args].join(" ")} ended with ${code}:\n${run.output}`);
  return run.output;
}

/** Starts a Python program in this test's namespace, and waits until it serves. */
async function serve(args = ["tests/agents.py", "py"], env = {}) {
  const run = start(PYTHON, args, { ...world.env, ...env });
  world.after(() => run.child.kill("SIGKILL") && run.exited);
  await expect.poll(() => run.output).toMatch(/^serving/i);
  return run;
}

async function lyceum(...args) {
  const run = world.node([CLI, ...args]);
  expect(await run.exited, run.output()).toBe(0);
  return run.output();
}

beforeAll(async () => {
  await succeed("python3", ["-m", "venv", ".venv"]).catch((cause) => {
    throw new Error("These tests need Python 3.11 or later as python3, with its venv module.", { cause });
  });
  await succeed(PYTHON, ["-m", "pip", "install", "--quiet", "--no-compile", ".[test]"]);
});

describe.concurrent("the package", () => {
  test.for([
    ["ruff check", "All checks passed"],
    ["ruff format --check", "already formatted"],
    ["mypy", "no issues found"],
    ["pytest -q", /\d+ passed/],
  ])("passes %s", async ([command, verdict], { expect }) => {
    const env = { ...process.env, LYCEUM_NATS_SERVER: await findBinary() };
    expect(await succeed(PYTHON, ["-m", ...command.split(" ")], env)).toMatch(verdict);
  });

  test("has the version of the library", async ({ expect }) => {
    const { version } = JSON.parse(read("package.json"));
    expect(await succeed(PYTHON, ["-m", "pip", "show", "lyceum"])).toContain(`Version: ${version}\n`);
  });
});

test("a Python agent is discovered and called, with values, handles and errors", async () => {
  const [manager] = await Promise.all([world.connect(), serve()]);
  const [py] = await manager.discover({ type: "Counter", capabilities: ["work"], online: true });
  const loop = { name: "loop" };
  loop.self = loop;
  const values = [null, -1.5, Number.NaN, 2n ** 70n, "é🦉\ud800", new Date(1e12 + 1), new Float32Array([1.5]), loop];
  values.push(new Map([[1, new Set(["a"])]]), new Uint8Array([247]));
  expect(await py.echo(values)).toEqual(values);
  const large = randomBytes(12_000_000);
  expect(large.equals(await py.echo(large))).toBe(true);
  expect(await py.relay(await manager.launch(Counter), "add", 2)).toBe(2);
  expect((await manager.find({ capabilities: ["work"] }).me()).$id).toBe("py");

  const error = await failure(py.fail());
  expect(error).toBeInstanceOf(RemoteError);
  expect(error).toMatchObject({ name: "TeapotError", message: "it broke", status: 418, cause: { name: "KeyError" } });
  expect(error.stack).toMatch(/at fail \(.*agents\.py:\d+\)/);
  expect(await failure(py.secret())).toMatchObject({ code: "UNKNOWN_ACTION" });
  expect(await failure(manager.launch(Worker, { id: "py" }))).toMatchObject({ code: "ID_TAKEN" });
});

test("a Python agent's annotations check its arguments, and make tools with their real names", async () => {
  const [manager] = await Promise.all([world.connect(), serve(["tests/planner.py"])]);
  const planner = manager.handle("planner");
  const stay = { city: "Oslo, board full", until: "2030-01-03", rooms: 1 };
  expect(await planner.book("Oslo", new Date("2030-01-01"), { board: "full", nights: undefined })).toEqual(stay);
  expect(await planner.square([1, 2])).toEqual([
    new Float32Array([1, 4]),
    { dtype: "float32", shape: [2, 2], data: new Float32Array([1, 2, 2, 4]) },
  ]);

  const [book, charge] = await toolsOf(planner);
  expect([book.name, book.description]).toEqual([
    expect.stringMatching(/book$/),
    expect.stringContaining("Books a stay."),
  ]);
  expect(Object.keys(book.inputSchema.properties)).toEqual(["city", "start", "rooms", "nights", "board"]);
  expect(book.inputSchema).toMatchObject({
    properties: { city: { type: "string", description: "Where to go." }, start: { format: "date" } },
    required: ["city", "start"],
  });
  expect(await book.execute({ city: "Oslo", start: "2030-01-01", board: "full" })).toEqual(stay);
  expect(await failure(book.execute({ city: "Oslo", start: "soon" }))).toMatchObject({
    code: "INVALID_ARGUMENT",
    message: expect.stringContaining('refused its input. start must be a date such as "2030-12-31"'),
  });
  expect(charge.inputSchema).toMatchObject({ properties: { age: { minimum: 18 } }, required: ["name", "age"] });
  expect(await charge.execute({ name: "A", age: 20 })).toBe("22.00");
});

test("cancellation, deadlines and streams reach a Python agent, and its death is noticed", async () => {
  const [manager] = await Promise.all([world.connect(), serve()]);
  const py = manager.handle("py");
  const abort = new AbortController();
  const cancelled = failure(py.$with({ signal: abort.signal }).gate("a"));
  await expect.poll(() => py.notes()).toEqual(["a"]);
  abort.abort();
  expect(await cancelled).toMatchObject({ code: "CANCELLED" });
  await expect.poll(() => py.stops()).toEqual(["a"]);
  expect((await py.$with({ timeout: 1e6 }).caller()).deadline).toBeGreaterThan(Date.now() / 1000 + 900);

  let expected = 0;
  for await (const n of await py.count()) if (n !== expected++ || n === 5000) break;
  expect(expected).toBe(5001);
  await expect.poll(() => py.stops()).toEqual(["a", "count"]);
  expect(await failure(py.die())).toMatchObject({ code: "AGENT_LOST" });
});

test("a Python agent reads its mail in order, and refuses or parks what it can't promise", async () => {
  const manager = await world.connect();
  const py = await manager.register(Worker, { id: "py" });
  const large = randomBytes(2_000_000);
  await py.$with({ durable: true }).$send("note", "durable");
  await py.$send("note", large);
  const calls = Promise.all(Array.from({ length: 20 }, (_, n) => py.note(n)));
  const named = failure(py.$with({ id: "once" }).note("named"));
  await serve();
  const [first, ...rest] = await py.notes();
  expect([large.equals(first), ...rest]).toEqual([true, ...Array(20).keys()]);
  expect(await calls).toEqual(rest.map((n) => n + 2));
  const refusal = { code: "INVALID_ARGUMENT", message: expect.stringContaining("runs in Python") };
  expect(await named).toMatchObject(refusal);
  expect(await failure(py.$with({ durable: true }).note("durable"))).toMatchObject(refusal);
  await expect.poll(world.mailCount).toBe(0);
  expect(await lyceum("parked")).toContain("runs in Python");
});

test("the command line works on a Python agent", async () => {
  const [manager, host] = await Promise.all([world.connect(), serve()]);
  const gate = manager.handle("py").gate("a");
  await manager.handle("py").$ping();
  const commands = [["ps"], ["describe", "py"], ["ping", "py"], ["call", "py", "count", "3"], ["calls"]];
  const [ps, description, ping, call, calls] = await Promise.all(
    commands.map((args) => lyceum(...args, "--timeout", "60s")),
  );
  expect(ps).toMatch(/py +Worker +online/);
  expect(description).toMatch(/Capabilities: work, count[\s\S]*add\(n: integer\)\s+Adds a number[\s\S]*relay\(…\)/);
  expect(description).toContain("count(up_to?: integer, fail_at?: integer)  stream");
  expect(ping).toMatch(/\d ms/);
  expect(call).toBe("0\n1\n2\n");
  expect(calls).toContain("Worker/gate");
  await lyceum("call", "py", "open", '"a"');
  expect(await gate).toBe("a");
  expect(await lyceum("stop", "py")).toBe("py: offline\n");
  expect([await host.exited, host.output]).toEqual([0, "serving\n"]);
});

test("TypeScript → Python → TypeScript is one trace in Jaeger", async () => {
  const jaeger = await startJaeger();
  onTestFinished(jaeger.stop);
  const exporting = (service) => ({ OTEL_EXPORTER_OTLP_ENDPOINT: jaeger.otlpHttp, OTEL_SERVICE_NAME: service });
  const host = await serve(["tests/traced.py", "py"], exporting("python"));
  const program = join(import.meta.dirname, "fixtures/relay.js");
  const caller = world.node(["--import", "lyceum/register", program], exporting("typescript"));
  expect([await caller.exited, caller.output()]).toEqual([0, "2\n"]);
  await (await world.connect()).handle("py").$shutdown();
  expect(await host.exited).toBe(0);

  const traces = () => jaeger.traces("typescript", "Worker/relay");
  await expect.poll(async () => (await traces()).map((spans) => spans.length)).toEqual([4]);
  const [spans] = await traces();
  const childOf = (parent) => spans.find(({ parentId }) => parentId === parent?.id);
  const line = [];
  for (let span = childOf(); span; span = childOf(span)) line.push(span);
  expect(line.map(({ service, name, tags }) => [service, name, tags["span.kind"]])).toEqual([
    ["typescript", "Worker/relay", "client"],
    ["python", "Worker/relay", "server"],
    ["python", "Counter/add", "client"],
    ["typescript", "Counter/add", "server"],
  ]);
  const shared = ({ tags }) => Object.entries(tags).filter(([key]) => /^(rpc|lyceum|otel\.scope)\./.test(key));
  for (const [client, server] of [line.slice(0, 2), line.slice(2)]) {
    expect(Object.fromEntries(shared(server))).toEqual(Object.fromEntries(shared(client)));
  }
});

test("the programs of docs/guides/python.md are well typed, and print what the page shows", async () => {
  const blocks = blocksOf(read("docs/guides/python.md"));
  const programs = blocks.filter(({ language }) => language === "python");
  // The others import the first program.
  const nameOf = (program) => (program === programs[0] ? "counter.py" : `line_${program.line}.py`);
  const folder = scratchFolder(Object.fromEntries(programs.map((program) => [nameOf(program), program.code])));
  const pathOf = (program) => join(folder, nameOf(program));
  await succeed(PYTHON, ["-m", "mypy", ...programs.map(pathOf)]);
  class Chat extends Agent {
    history = state([]);
    say = action((text) => this.history.value.push(text));
  }
  const manager = await world.connect();
  await Promise.all([manager.launch(Worker, { id: "editor" }), manager.serve(Chat)]);

  const [server, ...others] = programs;
  const host = await serve([pathOf(server)]);
  expect(others).not.toHaveLength(0);
  for (const program of others) {
    const output = await succeed(PYTHON, [pathOf(program)], world.env);
    expect(output).toBe(blocks[blocks.indexOf(program) + 1].code);
  }
  host.child.kill("SIGTERM");
  expect([await host.exited, host.output]).toEqual([0, "Serving\nStopped at 5: closed\n"]);
});
