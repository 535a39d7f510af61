// The official A2A clients call a gateway: Python's of 1.0 and 0.3, and JavaScript's of 0.3. The JavaScript client of 1.0
// is used all through test/a2a.
import { execFile } from "node:child_process";
import { randomUUID } from "node:crypto";
import { createRequire } from "node:module";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { action, task } from "lyceum";
import { startGateway } from "lyceum/a2a";
import { beforeAll, expect, test } from "vitest";
import { Desk } from "../a2a/fixtures/agents.js";
import { ROOT } from "../docs/fixtures/pages.js";
import { failure, useWorld } from "../support/world.js";

const run = promisify(execFile);
const CLIENTS = join(ROOT, "node_modules/.cache/a2a-clients");
const PYTHON = join(CLIENTS, "venv/bin/python");
const LEGACY_PYTHON_PATH = join(CLIENTS, "legacy");
const tokens = { current: "c".repeat(16), legacy: "l".repeat(16) };
const world = useWorld();

/** It is silent for longer than the 5 seconds after which Python's clients give up. */
class QuietDesk extends Desk {
  quiet = action(() => sleep(6000, "at last"));
  quietTask = task(() => this.quiet());
}

async function installPythonClients() {
  await run("python3", ["-m", "venv", join(CLIENTS, "venv")]).catch((cause) => {
    throw new Error("These tests need Python 3.11 or later as python3, with its venv module.", { cause });
  });
  const install = (...args) => run(PYTHON, ["-m", "pip", "install", "--quiet", "--no-compile", ...args]);
  await Promise.all([
    install("a2a-sdk==1.3.0", "httpx-sse"),
    install("--no-deps", "--upgrade", "--target", LEGACY_PYTHON_PATH, "a2a-sdk==0.3.26"),
  ]);
}

beforeAll(() =>
  Promise.all([
    installPythonClients(),
    run("npm", ["install", "--prefix", CLIENTS, "--ignore-scripts", "--prefer-offline", "@a2a-js/sdk@0.3.14"]),
  ]),
);

async function startDesk() {
  const manager = await world.connect();
  return (await startGateway(manager, { agents: { desk: await manager.launch(QuietDesk) }, tokens })).urlOf("desk");
}

const textOf = ({ artifacts }) => artifacts.flatMap(({ parts }) => parts.map(({ text }) => text)).join("");

test("Python's clients wait through silence, answer questions and read errors", async () => {
  const url = await startDesk();
  const python = async (script, token, env) => {
    const args = [join(ROOT, "test/interop/fixtures", script), url, token];
    return JSON.parse((await run(PYTHON, args, { env: { ...process.env, ...env } })).stdout);
  };
  const [current, legacy] = await Promise.all([
    python("a2a_client.py", tokens.current),
    python("a2a_legacy_client.py", tokens.legacy, { PYTHONPATH: LEGACY_PYTHON_PATH }),
  ]);
  const status = { state: "TASK_STATE_COMPLETED" };
  expect(current).toMatchObject({
    quiet: [{ statusUpdate: { status } }, { message: { parts: [{ text: "at last" }] } }, { task: { status } }],
    null: [{ message: { parts: [{ data: null }] } }],
    listed: 3,
  });
  const tasks = [current.interview, legacy.interview, legacy.words, ...legacy.quiet];
  expect(tasks.map(textOf)).toEqual(["Ada of k", "Ada of k", "a b c", "at last", "at last"]);
  expect(legacy.errors).toEqual([-32602, -32602]);
});

test("JavaScript's client of 0.3 sends, streams, follows and cancels", async () => {
  const sdk = createRequire(join(CLIENTS, "index.js"))("@a2a-js/sdk/client");
  const client = await new sdk.ClientFactory().createFromUrl(await startDesk());
  const options = { serviceParameters: { authorization: `Bearer ${tokens.legacy}` } };
  const say = (skill, text) => ({
    message: {
      kind: "message",
      messageId: randomUUID(),
      role: "user",
      parts: [{ kind: "text", text }],
      metadata: { skill },
    },
  });
  const all = async (stream) => {
    const events = [];
    for await (const event of stream) events.push(event);
    return events;
  };
  expect(await client.sendMessage(say("run", "hi"), options)).toMatchObject({
    kind: "message",
    parts: [{ text: "hi" }],
  });
  const words = await all(client.sendMessageStream(say("words", "a b"), options));
  expect(words.slice(-2)).toMatchObject([{ lastChunk: true }, { final: true, status: { state: "completed" } }]);

  const { id, status } = await client.sendMessage(say("interview", "x"), options);
  const subscription = client.resubscribeTask({ id }, options);
  expect([status.state, (await subscription.next()).value.kind]).toEqual(["input-required", "task"]);
  await client.cancelTask({ id }, options);
  expect(await all(subscription)).toMatchObject([{ final: true, status: { state: "canceled" } }]);
  expect(await failure(client.getTask({ id: "none" }, options))).toBeInstanceOf(sdk.TaskNotFoundError);
  expect((await failure(all(client.sendMessageStream(say("none", "x"), options)))).message).toMatch(/no skill "none"/);
});
