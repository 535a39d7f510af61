import { jetstreamManager } from "@nats-io/jetstream";
import { connect as connectNats } from "@nats-io/transport-node";
import { Agent, action, connect } from "lyceum";
import { startNats } from "lyceum/testing";
import { expect, onTestFinished, test, vi } from "vitest";

class Echo extends Agent {
  echo = action((value) => value);
}

test("a launch succeeds if a node does not know the host's new consumer yet", async () => {
  const server = await startNats();
  onTestFinished(() => server.stop());
  const connection = await connectNats({ servers: server.url, token: server.token });
  onTestFinished(() => connection.close());
  const manager = await connect(server.options);
  onTestFinished(() => manager.close());

  const { consumers } = await jetstreamManager(connection);
  const add = vi.spyOn(Object.getPrototypeOf(consumers), "add");
  onTestFinished(() => add.mockRestore());
  add.mockImplementationOnce((stream) => consumers.info(stream, "unknown"));

  expect(await (await manager.launch(Echo)).echo(1)).toBe(1);
  expect(add.mock.settledResults[0].value).toMatchObject({ code: 10014 });
});
