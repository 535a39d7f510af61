import { Agent, action, connect } from "lyceum";
import { expect, onTestFinished, test } from "vitest";
import { findBinary } from "../../dist/src/exchange/embedded/binary.js";
import { openConnection } from "../../dist/src/exchange/nats/connection.js";
import { scratchFolder } from "../support/processes.js";
import { prepareServers } from "./harness/servers.js";

class Stateless extends Agent {
  nothing = action(() => {});
}

test("an agent in a cluster stops once it is called after losing its id with no disconnect", async () => {
  const { servers, credentials, close } = await prepareServers({
    binary: await findBinary(),
    nodes: 3,
    folder: scratchFolder(),
  });
  onTestFinished(close);
  await Promise.all(servers.map((server) => server.start()));
  const connection = await openConnection({ servers: `127.0.0.1:${servers[0].port}`, nats: credentials });
  const manager = await connect({ connection, replicas: 3, limits: { reconnectGrace: 200 } });
  onTestFinished(() => manager.close().then(() => connection.close()));
  const agent = await manager.launch(Stateless, { id: "split" });

  // What a takeover on the far side of a partition leaves behind: a new record, and no word of it.
  const subject = "lyceum.default.registry.agent.split";
  const ask = (to, body) => connection.request(to, JSON.stringify(body), { timeout: 5000 }).then((got) => got.json());
  const rewrite = async () => {
    const { message } = await ask("$JS.API.STREAM.MSG.GET.LYCEUM_default_REGISTRY", { last_by_subj: subject });
    const record = JSON.parse(Buffer.from(message.data, "base64"));
    return (await ask(subject, { ...record, owner: { ...record.owner, run: "0123456789ab" } })).seq;
  };
  await agent.nothing();
  await expect.poll(rewrite).toBeGreaterThan(0);
  const calling = setInterval(() => agent.nothing().catch(() => {}), 500);
  onTestFinished(() => clearInterval(calling));
  expect(await manager.wait([agent])).toMatchObject([{ reason: "replaced" }]);
});
