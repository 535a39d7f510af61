import { connect } from "lyceum";
import { startNats } from "lyceum/testing";
import { expect, onTestFinished, test } from "vitest";
import { scratchFolder } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { failure } from "../support/world.js";
import { Worker } from "./fixtures/agents.js";

async function startServer(options) {
  const server = await startNats(options);
  onTestFinished(() => server.stop());
  return server;
}

test("a conversation and its subscriber go on across a server restart, with no update lost or repeated", async () => {
  const storeDir = scratchFolder();
  const server = await startServer({ storeDir });
  const [host, client] = [await connect(server.options), await connect(server.options)];
  try {
    const task = client.task((await (await host.launch(Worker)).chat()).id);
    const seen = [];
    const following = (async () => {
      for await (const { index } of task.updates()) seen.push(index);
    })();
    await task.reply("before");
    await server.stop();
    const replying = task.reply("during");
    await startServer({ storeDir, port: server.port, token: server.token });
    await replying;
    await task.reply("stop");
    await following;
    expect(await task.result()).toEqual(["before", "during"]);
    expect(seen).toEqual([...Array(9).keys()]);
  } finally {
    await Promise.all([host.close(), client.close()]);
  }
});

test("a task that was failed while its agent was cut off is aborted when the agent is back", async () => {
  const server = await startServer();
  const proxy = await startProxy(server.port);
  onTestFinished(() => proxy.close());
  const host = await connect({ ...server.options, servers: proxy.url });
  const client = await connect({ ...server.options, limits: { reconnectGrace: 200 } });
  try {
    const worker = await host.launch(Worker);
    const task = client.task((await worker.endless()).id);
    await expect.poll(async () => (await task.status()).progress).toBe("started");
    proxy.block();
    expect((await failure(task.result())).code).toBe("AGENT_LOST");
    proxy.unblock();
    await expect.poll(worker.aborted).toEqual(["AGENT_LOST"]);
    expect(await task.status()).toMatchObject({ state: "failed", progress: "started" });
  } finally {
    await Promise.all([host.close(), client.close()]);
  }
});
