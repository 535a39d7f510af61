// A2A 0.3 on the wire. test/interop/a2a-clients.test.js runs the official clients of that version.
import { expect, test } from "vitest";
import { useWorld } from "../support/world.js";
import { startReceiver } from "../tasks/fixtures/receiver.js";
import { gatewaysIn } from "./fixtures/gateways.js";
import { eventsIn, post, rpc, sending } from "./fixtures/protocol.js";

const world = useWorld();
const { setUp } = gatewaysIn(world);
const NO_VERSION = { "a2a-version": "" };
const text = { kind: "text", text: "x" };
const old = (skill, parts = [text], more = {}) => sending(skill, parts, { kind: "message", role: "user", ...more });

test("the card has the fields of both versions, unless 1.0 is asked for", async () => {
  const { gateway } = await setUp({ tokens: { ada: "a".repeat(16) } });
  const cardAt = async (path, headers) => (await fetch(`${gateway.urlOf("desk")}${path}`, { headers })).json();
  const current = await cardAt(".well-known/agent-card.json", { "a2a-version": "1.0" });
  const both = await cardAt(".well-known/agent-card.json");
  expect([current.url, Object.keys(current.securitySchemes.bearer)]).toEqual([undefined, ["httpAuthSecurityScheme"]]);
  expect(both).toMatchObject(current);
  expect(both).toMatchObject({
    url: gateway.urlOf("desk"),
    protocolVersion: "0.3",
    preferredTransport: "JSONRPC",
    security: [{ bearer: [] }],
    securitySchemes: { bearer: { type: "http", scheme: "Bearer" } },
  });
  expect(await cardAt("/.well-known/agent.json")).toEqual(both);
});

test("a security scheme that 0.3 can't express does not stop the card", async () => {
  const { gateway } = await setUp({ authenticate: () => "ada", exposure: { card: { securitySchemes: { own: {} } } } });
  expect(await (await fetch(`${gateway.url}.well-known/agent-card.json`)).json()).toHaveProperty("url");
});

test("parts go both ways, and a wrong request gets advice that works", async () => {
  const { url } = (await setUp()).gateway;
  const send = (params, headers = NO_VERSION) => rpc(url, "message/send", params, headers);
  const file = { kind: "file", file: { bytes: "eA==", mimeType: "image/png", name: "a.png" } };
  const link = { kind: "file", file: { uri: "urn:a", mimeType: "image/png" } };
  for (const part of [text, file, link, { kind: "data", data: { a: null } }]) {
    expect((await send(old("run", [part]))).result).toMatchObject({ kind: "message", role: "agent", parts: [part] });
  }
  expect((await send(old("run", [{ ...link, file: { ...link.file, bytes: null } }]))).result.parts).toEqual([link]);
  for (const part of [
    null,
    { text: "x" },
    { kind: "text" },
    { kind: "file" },
    { kind: "file", file: { bytes: "!" } },
  ]) {
    expect((await send(old("run", [part]))).error).toMatchObject({
      code: -32602,
      message: expect.stringContaining("parts[0]"),
    });
  }
  const [, advised] = /A2A-Version: ([\d.]+)/.exec((await send(old("run"), { "a2a-version": "1.0" })).error.message);
  expect(await send(old("run"), { "a2a-version": advised })).toHaveProperty("result");
  expect((await rpc(url, "tasks/unknown", {}, NO_VERSION)).error.code).toBe(-32601);
  expect((await rpc(url, "tasks/get", { id: "none" }, NO_VERSION)).error).toEqual({
    code: -32001,
    message: 'There is no task "none".',
  });
});

test("a stream is final at a question, a send waits by default, and each push is a whole task", async () => {
  const receiver = await startReceiver(world);
  const { gateway, client } = await setUp({ connect: { webhooks: { allow: ["127.0.0.1"] } } });
  const call = async (method, params) => (await rpc(gateway.url, method, params, NO_VERSION)).result;
  const configuration = { pushNotificationConfig: { url: receiver.url, token: "t" } };
  const params = { ...old("interview"), configuration };
  const events = (await eventsIn(post(gateway.url, { method: "message/stream", params }, NO_VERSION))).map(
    ({ result }) => result,
  );
  expect(events.map(({ status, final }) => `${status.state} ${final}`)).toEqual([
    "submitted undefined",
    "working false",
    "input-required true",
  ]);
  const [{ id }] = events;
  expect((await call("tasks/pushNotificationConfig/get", { id })).pushNotificationConfig.url).toBe(receiver.url);
  const reply = () => call("message/send", { ...old(undefined, [text], { taskId: id }), configuration: {} });
  expect([(await reply()).status.state, (await reply()).status.state]).toEqual(["auth-required", "completed"]);
  await expect.poll(() => receiver.taken.at(-1)).toMatchObject({ kind: "task", id, status: { state: "completed" } });
  expect(receiver.taken.at(-1).artifacts[0].parts).toEqual([{ kind: "text", text: "x of x" }]);
  expect((await client.getTask({ id })).history).toHaveLength(5);
});
