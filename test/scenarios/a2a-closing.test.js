// What happens to the requests of a gateway that is told to stop, as in a deploy.

import { once } from "node:events";
import { get } from "node:https";
import { join } from "node:path";
import { connectA2A } from "lyceum/a2a";
import { expect, test } from "vitest";
import { Desk } from "../a2a/fixtures/agents.js";
import { gatewaysIn } from "../a2a/fixtures/gateways.js";
import { outlines, say, stateOf, valuesIn } from "../a2a/fixtures/protocol.js";
import { selfSigned } from "../support/certificates.js";
import { scratchFolder } from "../support/processes.js";
import { CLI, failure, useWorld } from "../support/world.js";

const world = useWorld();
const { open, setUp } = gatewaysIn(world);
const LONG = { shutdownGrace: 600_000 };
const atOnce = { configuration: { returnImmediately: true } };
const refusesConnections = (url) => expect.poll(() => fetch(url).catch(({ cause }) => cause.code)).toBe("ECONNREFUSED");

test.each(["gateway", "manager"])("a call, a task and a stream finish while the %s closes", async (what) => {
  const { client, desk, ...closable } = await setUp(LONG);
  const stream = client.sendMessageStream(say("gated", "x"));
  for (let count = 0; count < 3; count++) await stream.next();
  const answers = Promise.all([client.sendMessage(say("wait", "x")), client.sendMessage(say("waitInTask", "x"))]);
  await expect.poll(desk.seen).toEqual(["waiting", "waiting"]);
  const closed = closable[what].close();
  await refusesConnections(closable.gateway.url);
  await desk.open();
  const [message, task] = await answers;
  expect([valuesIn(message), stateOf(task)]).toEqual([["waited"], "COMPLETED"]);
  expect((await outlines(stream)).at(-1)).toBe("COMPLETED");
  await closed;
});

test("a stream that nobody follows gets the grace too", async () => {
  const { client, desk, gateway } = await setUp(LONG);
  const { id } = await client.sendMessage(say("gated", "x", atOnce));
  await expect.poll(async () => (await client.getTask({ id })).artifacts.length).toBe(1);
  const closed = gateway.close();
  await refusesConnections(gateway.url);
  await desk.open();
  await closed;
  expect(stateOf(await (await open()).client.getTask({ id }))).toBe("COMPLETED");
});

test("after the grace each caller is answered, and another gateway carries the task on", async () => {
  const { client, desk, gateway } = await setUp({ shutdownGrace: 300 });
  const call = failure(client.sendMessage(say("wait", "x")));
  const send = client.sendMessage(say("waitInTask", "x"));
  const stream = failure(outlines(client.sendMessageStream(say("waitInTask", "y"))));
  await expect.poll(async () => (await desk.seen()).length).toBe(3);
  await expect.poll(async () => (await client.listTasks({ status: 0, pageToken: "" })).tasks.length).toBe(2);
  await gateway.close();
  expect([(await call).message, (await stream).message]).toEqual(Array(2).fill(expect.stringMatching(/shutting down/)));
  const { id } = await send;
  await desk.open();
  const other = (await open()).client;
  await expect.poll(async () => stateOf(await other.getTask({ id }))).toBe("COMPLETED");
});

test("a subscription to an open question does not hold the close up", async () => {
  const { client, gateway } = await setUp(LONG);
  const subscription = client.resubscribeTask({ id: (await client.sendMessage(say("interview", "x"))).id });
  await subscription.next();
  await gateway.close();
  expect((await failure(subscription.next())).message).toMatch(/shutting down/);
});

async function startCommand(...flags) {
  const desk = await (await world.connect()).launch(Desk, { id: "desk" });
  const command = world.node([CLI, "gateway", "desk", "--port", "0", ...flags]);
  await command.printed(/Serving.*\n/);
  return { desk, command, url: /at (http\S+)/.exec(command.output())[1] };
}

test("the command answers an open request after SIGTERM, and then exits", async () => {
  const { desk, command, url } = await startCommand("--grace", "10m");
  const answer = (await connectA2A(url)).send("x", { skill: "wait" });
  await expect.poll(desk.seen).toEqual(["waiting"]);
  command.kill("SIGTERM");
  await refusesConnections(url);
  await desk.open();
  expect([(await answer).text, await command.exited]).toEqual(["waited", 0]);
});

test("the command takes a certificate, origins, and only A2A 1.0", async () => {
  const { cert, key } = selfSigned();
  const folder = scratchFolder({ "cert.pem": cert, "key.pem": key });
  const tls = ["--tls-cert", join(folder, "cert.pem"), "--tls-key", join(folder, "key.pem")];
  const origin = "https://app.example";
  const { url } = await startCommand(...tls, "--origin", origin, "--no-legacy-clients");
  const [answer] = await once(get(`${url}.well-known/agent-card.json`, { ca: cert, headers: { origin } }), "response");
  const card = JSON.parse(Buffer.concat(await answer.toArray()));
  expect(answer.headers["access-control-allow-origin"]).toBe(origin);
  expect(card.supportedInterfaces).toEqual([{ url, protocolBinding: "JSONRPC", protocolVersion: "1.0" }]);
  expect([card.url, url]).toEqual([undefined, expect.stringMatching(/^https:/)]);
});
