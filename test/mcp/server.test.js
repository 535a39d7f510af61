import { request } from "node:http";
import { startMcpServer } from "lyceum/mcp";
import { captureTelemetry } from "lyceum/testing";
import { describe, expect, test, vi } from "vitest";
import { failure, useWorld } from "../support/world.js";
import { Shop, Tab } from "./fixtures/agents.js";
import { accept, connectClient, httpTransport, post, REVISIONS, textIn } from "./fixtures/clients.js";

const world = useWorld();
const [CURRENT, EARLIER] = REVISIONS;
const tokens = { ada: "a".repeat(16), bob: "b".repeat(16) };
const as = (name) => ({ headers: { authorization: `Bearer ${tokens[name]}` } });

async function setUp(options) {
  const manager = await world.connect();
  const shop = await manager.launch(Shop, { id: "shop" });
  const server = await startMcpServer(manager, { agents: [shop], port: 0, ...options?.({ shop }) });
  return { manager, shop, server, url: server.url };
}

async function clientOf(url, revision, { token, ...options } = {}) {
  const client = await connectClient(httpTransport(url, token), revision, options);
  world.after(() => client.close());
  return client;
}

/** The JSON-RPC answer to a call, for a request that gets no progress. */
const call = async (url, name, params, init) => (await post(url, "tools/call", { name, ...params }, init)).json();

test("mistakes in the options are refused with their fix", async () => {
  const { manager, shop } = await setUp();
  for (const [options, message] of [
    [{ agents: [] }, /needs agents/],
    [{ agents: shop }, /needs agents, such as \{ agents: \[handle\] \}/],
    [{ agents: [Promise.resolve(shop)] }, /agents\[0\] must be a handle.*await/],
    [{ agents: [shop, shop] }, /"shop" is given twice/],
    [{ agents: { a: { agent: shop, skills: [] } } }, /agents\["a"\].*skills/],
    [{ agents: [{ agent: shop, actions: ["prize"] }] }, /no action "prize". It has: price/],
    [{ agents: [{ agent: shop, actions: ["$terminate"] }] }, /no action "\$terminate"/],
    [{ agents: [{ agent: shop, actions: ["seen"] }] }, /no input schemas.*input: \[\]/],
    [{ agents: [shop.$with({ id: "once" })] }, /call id/],
    [{ url: "https://shop.test" }, /must authenticate/],
    [{ port: undefined, tokens }, /tokens is an option for HTTP/],
  ]) {
    const error = await failure(startMcpServer(manager, { agents: [shop], port: 0, ...options }));
    expect([error.code, error.message]).toEqual(["INVALID_ARGUMENT", expect.stringMatching(message)]);
  }
});

test("only the chosen actions are tools, under the agent's name, with results of a bounded length", async () => {
  const { url } = await setUp(({ shop }) => ({
    agents: { tea: { agent: shop, actions: ["count"] } },
    maxResultLength: 20,
  }));
  expect((await (await post(url, "tools/list")).json()).result.tools.map(({ name }) => name)).toEqual(["tea_count"]);
  expect((await call(url, "tea_refuse")).error.code).toBe(-32602);
  const { result } = await call(url, "tea_count", { arguments: { to: 1e9 } });
  expect(result.structuredContent).toEqual({ truncated: expect.any(String), items: [1, 2, 3, 4, 5, 6, 7, 8, 9] });
});

test("an agent that has gone keeps its tools, and only the code of the failure is told", async () => {
  const { url, shop } = await setUp();
  await shop.$shutdown();
  const { result } = await call(url, "Shop_refuse");
  expect([result.isError, textIn(result)]).toEqual([true, expect.stringMatching(/^[\w ]+\(AGENT_\w+\)\.$/)]);
});

describe("over HTTP", () => {
  test("the gateway's rules for hosts, origins, tokens and sizes apply", async () => {
    const open = await setUp();
    const headers = { host: "shop.test" };
    const misnamed = await new Promise((answered) => request(open.url, { method: "POST", headers }, answered).end());
    expect(misnamed.resume().statusCode).toBe(403);
    const origins = ["https://app.test"];
    const { url } = await startMcpServer(open.manager, {
      agents: [open.shop],
      port: 0,
      tokens,
      origins,
      maxBodyBytes: 999,
    });
    const list = (more, init) => post(url, "tools/list", {}, { headers: { ...as("ada").headers, ...more }, ...init });
    const statuses = [
      await list(),
      await list({ authorization: "Bearer wrong" }),
      await list({ origin: "https://other.test" }),
      await list({}, { body: " ".repeat(1000) }),
      await list({}, { body: "{" }),
      await list({ "content-type": "text/plain" }),
      await list({}, { method: "PUT" }),
      await post(`${url}/more`, "tools/list"),
    ].map(({ status }) => status);
    expect(statuses).toEqual([200, 401, 403, 413, 400, 415, 405, 404]);
    expect(Object.fromEntries((await list({ origin: origins[0] })).headers)).toMatchObject({
      "access-control-allow-origin": origins[0],
      "access-control-expose-headers": expect.stringContaining("mcp-session-id"),
    });
  });

  test("a question can be answered at another server, once, and only by the caller that was asked", async () => {
    const { manager, shop, server, url } = await setUp(() => ({ tokens }));
    const { requestState } = (await call(url, "Shop_order", {}, as("ada"))).result;
    await server.close();
    const other = await startMcpServer(manager, { agents: [shop], port: 0, tokens });
    const answer = (name, caller, reply) =>
      call(other.url, name, { requestState, inputResponses: { question: accept(reply) } }, as(caller));
    expect((await answer("Shop_order", "bob", "Bob")).error.code).toBe(-32602);
    expect((await answer("Shop_ask", "ada", "Ada")).error.code).toBe(-32602);
    for (const reply of ["Ada", true]) {
      expect((await answer("Shop_order", "ada", reply)).result.inputRequests.question.params.message).toBe("Large?");
    }
    const [id] = await shop.seen();
    await manager.task(id).reply(false);
    expect(await manager.task(id).result()).toEqual({ name: "Ada", isLarge: false });
  });

  test("a session is its caller's alone, and `key` can keep callers to their own agents", async () => {
    const manager = await world.connect();
    await manager.serve(Tab);
    function key({ caller, key }) {
      if (key === "house") throw new Error("That tab is not yours.");
      return `${caller}/${key}`;
    }
    const agents = [{ keyed: Tab, key }];
    const { url } = await startMcpServer(manager, { agents, port: 0, tokens });
    const ada = await clientOf(url, EARLIER, { token: tokens.ada });
    await ada.call("Tab_add", { key: "t", amount: 1 });
    await call(url, "Tab_add", { arguments: { key: "t", amount: 20 } }, as("bob"));
    expect([await manager.get(Tab, "ada/t").add(0), await manager.get(Tab, "bob/t").add(0)]).toEqual([1, 20]);
    expect(textIn(await ada.call("Tab_add", { key: "house", amount: 1 }))).toBe("That tab is not yours.");
    const end = (name) =>
      fetch(url, { method: "DELETE", headers: { ...as(name).headers, "mcp-session-id": ada.transport.sessionId } });
    expect([(await end("bob")).status, (await end("ada")).status, (await end("ada")).status]).toEqual([404, 200, 404]);
  });

  test("a cancelled call of a session frees its place among the open requests", async () => {
    const { url, shop } = await setUp();
    const { sessionId } = (await clientOf(url, EARLIER)).transport;
    const headers = { "mcp-session-id": sessionId, "mcp-protocol-version": EARLIER };
    const send = (body) => post(url, body.method, {}, { headers, body: JSON.stringify({ jsonrpc: "2.0", ...body }) });
    const held = await send({ id: 77, method: "tools/call", params: { name: "Shop_hold" } });
    await expect.poll(() => shop.seen()).toEqual(["held"]);
    await send({ method: "notifications/cancelled", params: { requestId: 77 } });
    expect(await held.text()).toBe("");
  });

  test.for(REVISIONS)("a client of %s with no forms is told the question, and a tool can answer", async (revision) => {
    const client = await clientOf((await setUp()).url, revision, { forms: false });
    const asked = await client.call("Shop_ask", { question: "Which tea?" });
    expect([asked.isError, textIn(asked)]).toEqual([true, expect.stringContaining("Which tea?")]);
    const answered = await client.call("Shop_answer", { taskId: asked.structuredContent.taskId, reply: "sencha" });
    expect(answered.structuredContent).toEqual({ reply: "sencha" });
  });

  test.for(REVISIONS)(
    "close() lets a call of %s finish, and does not wait for a listening stream",
    async (revision) => {
      const { server, url, shop } = await setUp(() => ({ shutdownGrace: 600_000 }));
      const client = await clientOf(url, revision);
      if (revision === CURRENT) await client.listen({ toolsListChanged: true });
      const held = client.call("Shop_hold");
      await expect.poll(() => shop.seen()).toEqual(["held"]);
      void server.close();
      await shop.release();
      expect(textIn(await held)).toBe("released");
      await server.closed;
    },
  );

  test.for(REVISIONS)("after the grace a client of %s is told, and its task goes on", async (revision) => {
    const { server, url, manager, shop } = await setUp(() => ({ shutdownGrace: 10 }));
    const client = await clientOf(url, revision);
    const onprogress = vi.fn();
    const steeping = client.call("Shop_steep", {}, { onprogress });
    await expect.poll(() => onprogress).toHaveBeenCalled();
    await server.close();
    const [id] = await shop.seen();
    expect(textIn(await steeping)).toBe(`The server stopped before the call ended. Its task ${id} goes on.`);
    expect((await manager.task(id).status()).state).toBe("working");
  });

  test("it closes with its manager", async () => {
    const { server, manager, url } = await setUp();
    await manager.close();
    await server.closed;
    expect((await failure(post(url, "tools/list"))).message).toBe("fetch failed");
  });
});

describe("traces", () => {
  const [traceId, spanId] = ["1".repeat(32), "2".repeat(16)];
  const traceparent = `00-${traceId}-${spanId}-01`;

  test("a request is a span by MCP's conventions, under the context in _meta, with content only on request", async () => {
    const telemetry = captureTelemetry();
    world.after(() => telemetry.stop());
    const { url } = await setUp(() => ({ tokens }));
    const spansOf = (name) => telemetry.spans().filter((span) => span.name === name);
    const greet = { arguments: { name: "Ada" }, _meta: { traceparent } };
    const headers = { ...as("ada").headers, traceparent: `00-${"3".repeat(32)}-${spanId}-01` };
    await call(url, "Shop_greet", greet, { headers });
    const [served] = spansOf("tools/call Shop_greet");
    expect(served.parentSpanContext).toMatchObject({ traceId, spanId });
    expect(served.links.map(({ context }) => context.traceId)).toEqual(["3".repeat(32)]);
    expect(spansOf("Shop/greet").map((span) => span.parentSpanContext.spanId)).toContain(served.spanContext().spanId);
    expect(served.attributes).toMatchObject({
      "mcp.method.name": "tools/call",
      "mcp.protocol.version": CURRENT,
      "jsonrpc.request.id": "1",
      "gen_ai.operation.name": "execute_tool",
      "gen_ai.tool.name": "Shop_greet",
      "network.transport": "tcp",
      "lyceum.mcp.caller": "ada",
    });
    expect(JSON.stringify(telemetry.spans().map(({ attributes }) => attributes))).not.toContain("Ada");

    vi.stubEnv("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT", "true");
    world.after(() => vi.unstubAllEnvs());
    await call(url, "Shop_greet", greet, as("ada"));
    expect(spansOf("tools/call Shop_greet")[1].attributes).toMatchObject({
      "gen_ai.tool.call.arguments": '{"name":"Ada"}',
      "gen_ai.tool.call.result": '{"result":"Hello, Ada."}',
    });

    await call(url, "Shop_refuse", {}, { headers });
    const [refused] = spansOf("tools/call Shop_refuse");
    expect([refused.attributes["error.type"], refused.spanContext().traceId]).toEqual(["tool_error", "3".repeat(32)]);
    const counting = { name: "Shop_count", arguments: { to: 2 }, _meta: { progressToken: 1 } };
    expect(await (await post(url, "tools/call", counting, as("ada"))).text()).toContain("notifications/progress");
    expect(spansOf("notifications/progress")).toEqual([]);
    expect((await telemetry.metrics()).map(({ descriptor }) => descriptor.name)).toContain(
      "mcp.server.operation.duration",
    );
  });

  test.for([true, false])("the agent gets the trace and no baggage (this process traces: %s)", async (traces) => {
    const telemetry = traces ? captureTelemetry() : undefined;
    world.after(() => telemetry?.stop());
    const { url } = await setUp();
    const sent = [];
    const nats = await world.nats();
    nats.subscribe(">", { callback: (_, { headers }) => headers?.get("traceparent") && sent.push(headers) });
    await nats.flush();
    await call(url, "Shop_picture", { _meta: { traceparent, baggage: "role=admin" } });
    await expect.poll(() => sent).not.toEqual([]);
    expect([sent[0].get("traceparent").split("-")[1], sent[0].has("baggage")]).toEqual([traceId, false]);
  });
});
