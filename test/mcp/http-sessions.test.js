import { expect, onTestFinished, test } from "vitest";
import { loadMcpSdk } from "../../dist/src/mcp/sdk.js";
import { HttpSessions } from "../../dist/src/mcp/transports/http-sessions.js";

const info = { name: "test", version: "1.0.0" };

test("past the bound, a new session takes the place of its caller's longest idle one", async () => {
  const sdk = await loadMcpSdk();
  const sessions = new HttpSessions(sdk, () => new sdk.Server(info), 4);
  onTestFinished(() => sessions.close());
  function send(caller, method, params, { id = "", hungUp = AbortSignal.abort() } = {}) {
    const accept = "application/json, text/event-stream";
    const headers = { accept, "content-type": "application/json", "mcp-session-id": id };
    const request = new Request("http://127.0.0.1/mcp", { method: "POST", headers });
    return sessions.serve({ request, parsedBody: { jsonrpc: "2.0", id: 1, method, params }, caller, hungUp });
  }
  async function begin(caller, options) {
    const params = { protocolVersion: "2025-11-25", capabilities: {}, clientInfo: info };
    const id = (await send(caller, "initialize", params, options)).headers.get("mcp-session-id");
    return async () => (await send(caller, "ping", {}, { id }).catch((refusal) => refusal)).status;
  }

  const others = await begin("bob");
  const busy = await begin("ada", { hungUp: new AbortController().signal });
  const used = await begin("ada");
  const idle = await begin("ada");
  await used();
  const newest = await begin("ada");
  const statuses = await Promise.all([others, busy, used, idle, newest].map((ping) => ping()));
  expect(statuses).toEqual([200, 200, 200, 404, 200]);
});
