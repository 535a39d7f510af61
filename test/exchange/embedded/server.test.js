import { execFileSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { describe, expect, onTestFinished, test } from "vitest";
import { startNats } from "../../../dist/testing/nats.js";
import { isRunning, scratchFolder, startNode } from "../../support/processes.js";

const owner = fileURLToPath(new URL("fixtures/owner.js", import.meta.url));
const posix = process.platform !== "win32";
const ps = (field, pid) => execFileSync("ps", ["-ww", "-o", `${field}=`, "-p", String(pid)], { encoding: "utf8" });

async function start(options) {
  const server = await startNats(options);
  onTestFinished(server.stop);
  return server;
}

async function clientOf({ options }) {
  const connection = await connect({ servers: options.servers, ...options.nats, reconnect: false });
  onTestFinished(() => connection.close());
  return connection;
}

test("servers started together have JetStream, and each its own loopback port and token", async () => {
  const servers = await Promise.all([start(), start(), start()]);
  expect(new Set(servers.map((server) => server.port)).size).toBe(3);
  expect(new Set(servers.map((server) => server.token)).size).toBe(3);
  for (const server of servers) {
    expect(server.url).toBe(`nats://127.0.0.1:${server.port}`);
    expect((await clientOf(server)).info).toMatchObject({ host: "127.0.0.1", jetstream: true });
  }
  await expect(connect({ servers: servers[0].url })).rejects.toThrow(/authorization/i);
});

test.runIf(posix)("a chosen token is taken as text, and shows on no command line", async () => {
  const server = await start({ token: 'secret "$HOME" \\ }' });
  expect((await clientOf(server)).info.auth_required).toBe(true);
  const commands = ps("args", server.pid) + ps("args", ps("ppid", server.pid).trim());
  expect(commands).toMatch(/nats-server.*\n.*server-supervisor/);
  expect(commands).not.toContain("secret");
});

test("the token can be left out, and configuration added", async () => {
  const server = await start({ token: false, config: "max_payload: 4096\njetstream { sync_interval: always }" });
  expect(server.token).toBeUndefined();
  expect((await clientOf(server)).info).toMatchObject({ max_payload: 4096, jetstream: true });
});

test("data in a chosen folder survives a kill and a restart on the same port", async () => {
  const storeDir = scratchFolder();
  const first = await start({ storeDir });
  const writer = await clientOf(first);
  await (await jetstreamManager(writer)).streams.add({ name: "KEPT", subjects: ["kept"] });
  await jetstream(writer).publish("kept", "hello");
  process.kill(first.pid, "SIGKILL");
  await first.stop();

  const second = await start({ storeDir, port: first.port });
  const { streams } = await jetstreamManager(await clientOf(second));
  expect(second.port).toBe(first.port);
  expect((await streams.getMessage("KEPT", { seq: 1 })).string()).toBe("hello");
});

test("stop and dispose end the server, and can be repeated", async () => {
  const server = await start();
  expect(isRunning(server.pid)).toBe(true);
  await Promise.all([server.stop(), server[Symbol.asyncDispose]()]);
  expect(isRunning(server.pid)).toBe(false);
  await server.stop();
});

test("a failed start says why", async () => {
  const { port } = await start();
  await expect(start({ port })).rejects.toThrow(/did not start.*Error listening on port/s);
  await expect(start({ config: "no_such_setting: 1" })).rejects.toThrow(/unknown field "no_such_setting"/);
  await expect(start({ binary: "no-such-server" })).rejects.toThrow(/no-such-server.*ENOENT/);
  await expect(start({ port: 70_000 })).rejects.toThrow(/port must be/);
  await expect(start({ token: "" })).rejects.toThrow(/Pass false for no token/);
});

describe("the server's life follows its parent's", () => {
  async function startOwner(...args) {
    const temporary = scratchFolder();
    const run = startNode([owner, ...args], { env: { TMPDIR: temporary, TEMP: temporary }, detached: true });
    await expect.poll(() => run.stdout).toContain("\n");
    const { pid } = JSON.parse(run.stdout);
    const remains = () => [...(isRunning(pid) ? ["the server"] : []), ...readdirSync(temporary)];
    return { run, pid, remains };
  }

  test("a parent that never stops it exits all the same, and leaves nothing", async () => {
    const { run, remains } = await startOwner();
    expect((await run.ended).code).toBe(0);
    await expect.poll(remains).toEqual([]);
  });

  test("nothing is left after the parent is killed", async () => {
    const { run, remains } = await startOwner("stay");
    expect(remains()).toHaveLength(2);
    run.child.kill("SIGKILL");
    await expect.poll(remains).toEqual([]);
  });

  test.runIf(posix)("nothing is left after its supervisor is killed", async () => {
    const { pid, remains } = await startOwner("stay");
    process.kill(Number(ps("ppid", pid)), "SIGKILL");
    await expect.poll(remains).toEqual([]);
  });

  test.runIf(posix)("Ctrl-C, which reaches the whole process group, leaves it serving the parent", async () => {
    const { run, remains } = await startOwner("stay");
    process.kill(-run.child.pid, "SIGINT");
    expect(await run.ended).toMatchObject({ code: 0, stdout: expect.stringContaining("still served") });
    await expect.poll(remains).toEqual([]);
  });
});
