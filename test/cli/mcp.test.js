import { spawn } from "node:child_process";
import { once } from "node:events";
import { open, readFile } from "node:fs/promises";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { expect, test } from "vitest";
import { HEARTBEAT } from "../../dist/src/mcp/transports/http-answer.js";
import { Shop } from "../mcp/fixtures/agents.js";
import { connectClient, httpTransport, message, post, REVISIONS, textIn } from "../mcp/fixtures/clients.js";
import { scratchFolder, startLyceum, startNode } from "../support/processes.js";
import { CLI, useWorld } from "../support/world.js";

const world = useWorld();
const PROGRAM = fileURLToPath(new URL("../mcp/fixtures/stdio-program.js", import.meta.url));
const token = "s3cret".repeat(3);

const launchShop = async () => (await world.connect()).launch(Shop, { id: "shop" });
const callLines = (...names) => names.map((name, id) => `${message("tools/call", { name }, id)}\n`).join("");
/** It fails if any line is not JSON. */
const answersIn = (stdout) =>
  stdout
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line))
    .sort((one, other) => one.id - other.id)
    .map(({ result }) => textIn(result));

async function startWithPort(...args) {
  const env = { ...world.env, LYCEUM_GATEWAY_TOKEN: token };
  const command = startLyceum(["mcp", "shop", "--port", "0", "--json", ...args], { env });
  await expect.poll(() => command.stdout).toMatch(/\n/);
  return { ...command, ...JSON.parse(command.stdout) };
}

test("what a program and its agents print goes to stderr, wherever they run", async () => {
  const program = startNode([PROGRAM], { env: world.env });
  program.child.stdin.write(callLines("inline_shout", "thread_shout", "child_shout"));
  await expect.poll(() => program.stdout.match(/shouted.*\n/g)).toHaveLength(3);
  program.child.stdin.end();
  const { code, stdout, stderr } = await program.ended;
  expect([code, answersIn(stdout)]).toEqual([0, ["shouted", "shouted", "shouted"]]);
  expect([/by console\.log/g, /by write/g, /by pino/g].map((line) => stderr.match(line)?.length)).toEqual([4, 4, 1]);
});

test("when stdin ends it answers the open calls, cancels those that outlast the grace, and exits", async () => {
  const shop = await launchShop();
  const env = { ...world.env, LYCEUM_LOG_LEVEL: "debug", LYCEUM_GATEWAY_TOKEN: token };
  const command = startLyceum(["mcp", "shop"], { env });
  command.child.stdin.end(`not JSON\n${callLines("Shop_refuse", "Shop_hold")}`);
  const { code, stdout, stderr } = await command.ended;
  expect([code, answersIn(stdout)]).toEqual([
    0,
    [expect.stringMatching(/out of tea/), expect.stringMatching(/stopped/)],
  ]);
  expect(stderr).toMatch(/Shop\/refuse/);
  expect(stderr).not.toContain("broke");
  const seen = [];
  await expect.poll(async () => seen.push(...(await shop.seen())) && seen).toEqual(["held", "cancelled"]);
});

test("a message that is too large for stdio ends it, and stderr says why", async () => {
  const command = startLyceum(["mcp", "shop"], { env: world.env });
  command.child.stdin.on("error", () => {}).write(" ".repeat(11 * 1024 * 1024));
  expect(await command.ended).toMatchObject({ stdout: "", stderr: expect.stringMatching(/broke.*10485760/) });
});

test("its stdout may be a file, and SIGTERM ends it while stdin is open", async () => {
  await launchShop();
  const file = join(scratchFolder(), "answers");
  const output = await open(file, "w");
  world.after(() => output.close());
  const child = spawn(process.execPath, [CLI, "mcp", "shop"], { env: world.env, stdio: ["pipe", output.fd, "ignore"] });
  world.after(() => child.kill("SIGKILL"));
  child.stdin.write(callLines("Shop_give"));
  await expect.poll(async () => answersIn(await readFile(file, "utf8"))).toEqual(["null"]);
  child.kill("SIGTERM");
  expect(await once(child, "exit")).toEqual([0, null]);
});

test("an agent that starts after the server gets its tools, and every client is told", async () => {
  const { url } = await startWithPort("--action", "shop/greet");
  const stdio = () =>
    new StdioClientTransport({
      command: process.execPath,
      args: [CLI, "mcp", "shop"],
      env: world.env,
      stderr: "ignore",
    });
  const clients = await Promise.all(
    REVISIONS.flatMap((revision) =>
      [httpTransport(url, token), stdio()].map(async (transport) => {
        const client = await connectClient(transport, revision);
        world.after(() => client.close());
        client.setNotificationHandler("notifications/tools/list_changed", () => (client.wasTold = true));
        if (revision === REVISIONS[0]) await client.listen({ toolsListChanged: true });
        expect((await client.listTools()).tools).toEqual([]);
        return client;
      }),
    ),
  );
  await launchShop();
  await expect.poll(() => clients.map(({ wasTold }) => wasTold)).toEqual([true, true, true, true]);
  expect((await clients[0].listTools()).tools.map(({ name }) => name)).toEqual(["Shop_greet"]);
});

test("a quiet call over HTTP gets heartbeats, and SIGTERM waits for it", async () => {
  const shop = await launchShop();
  const { url, child, ended } = await startWithPort("--grace", `${100 * HEARTBEAT}ms`);
  expect((await post(url, "tools/list")).status).toBe(401);
  const headers = { authorization: `Bearer ${token}` };
  const held = await post(url, "tools/call", { name: "Shop_hold" }, { headers });
  expect(held.headers.get("content-type")).toBe("text/event-stream");
  child.kill("SIGTERM");
  await expect.poll(() => post(url, "tools/list").catch(() => "closed")).toBe("closed");
  await shop.release();
  expect(await held.text()).toMatch(/^(:\n\n)+event: message\ndata: \{.*"released".*\}\n\n$/);
  expect((await ended).code).toBe(0);
});

test.for([
  [[], /Give the id of at least one agent/],
  [["shop", "--action", "greet"], /--action takes ID\/ACTION/],
  [["shop", "--host", "::1"], /--host is for HTTP\. Give --port too/],
])("the wrong use %j is explained on stderr", async ([args, explanation]) => {
  const { code, stdout, stderr } = await startLyceum(["mcp", ...args], { env: world.env }).ended;
  expect({ code, stdout, stderr }).toEqual({ code: 2, stdout: "", stderr: expect.stringMatching(explanation) });
});
