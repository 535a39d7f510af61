import { once } from "node:events";
import { Agent, request } from "node:http";
import { get as getSecurely } from "node:https";
import { connect } from "node:net";
import { describe, expect, onTestFinished, test } from "vitest";
import { CallerLimits } from "../../dist/src/http/caller-limits.js";
import { HttpServer } from "../../dist/src/http/http-server.js";
import { sendJson } from "../../dist/src/http/refusal.js";
import { selfSigned } from "../support/certificates.js";

const tokens = { ada: "a".repeat(16), bob: "b".repeat(16) };
const LARGE = 32 * 1024 * 1024;
const as = (name) => ({ headers: { authorization: `Bearer ${tokens[name]}` } });

/** A server that answers with its caller and its URL. A request for /hold waits in `held` until it is released. */
async function start(options = {}) {
  const held = [];
  const serve = async ({ request, response, baseUrl, signal, admit }) => {
    const caller = await admit();
    if (request.url === "/large") return void response.end(Buffer.alloc(LARGE));
    if (request.url === "/hold") await Promise.race([new Promise((go) => held.push(go)), once(signal, "abort")]);
    sendJson(response, 200, { caller, baseUrl, aborted: signal.aborted });
  };
  const server = new HttpServer(options, { noun: "server", serve, failed() {}, exposedHeaders: ["x-own"] });
  await server.listen();
  onTestFinished(() => server.close(0));
  const hold = async (init) => {
    const count = held.length;
    const answer = fetch(`${server.url}hold`, init);
    await expect.poll(() => held.length).toBe(count + 1);
    return { answer, release: held[count] };
  };
  return { server, url: `http://127.0.0.1:${server.port}/`, hold };
}

describe("origins", () => {
  const from = (origin, more) => ({ headers: { origin, ...more } });

  test("a chosen origin passes its preflight without credentials, and can read a refusal", async () => {
    const { url } = await start({ tokens, origins: ["HTTPS://App.example:443/"] });
    const asking = { "access-control-request-method": "POST", "access-control-request-headers": "authorization" };
    const preflight = await fetch(url, { method: "OPTIONS", ...from("https://app.example", asking) });
    expect(preflight.status).toBe(204);
    expect(Object.fromEntries(preflight.headers)).toMatchObject({
      "access-control-allow-origin": "https://app.example",
      "access-control-allow-methods": "POST",
      "access-control-allow-headers": "authorization",
      vary: "Origin",
    });
    const { status, headers } = await fetch(url, from("https://app.example"));
    expect([status, headers.get("access-control-expose-headers")]).toEqual([401, expect.stringMatching(/x-own/)]);
  });

  test.each([
    [{}, "https://other.example", 403],
    [{}, "null", 403],
    [{}, "http://localhost:5173", 200],
    [{ origins: ["https://app.example"] }, "http://localhost:5173", 403],
    [{ origins: ["https://app.example"] }, "http://app.example", 403],
    [{ tokens }, "https://other.example", 403],
    [{ tokens, url: "https://agents.example/" }, "https://other.example", 403],
    [{ tokens, url: "https://agents.example/a/", origins: ["https://app.example"] }, "https://agents.example", 200],
  ])("with %j a page of %s gets %i, and no leave to read it", async (options, origin, status) => {
    const answer = await fetch((await start(options)).url, from(origin, as("ada").headers));
    expect([answer.status, answer.headers.get("access-control-allow-origin")]).toEqual([status, null]);
  });

  test("* lets any page call, but not with the user's cookies", async () => {
    const { headers } = await fetch((await start({ tokens, origins: ["*"] })).url, from("https://other.example"));
    expect(headers.get("access-control-allow-origin")).toBe("*");
    expect(headers.has("access-control-allow-credentials")).toBe(false);
  });
});

describe("limits for each caller", () => {
  test("by default a caller has 1,024 places, and leaves as many to the others", () => {
    const limits = new CallerLimits({}, true);
    for (let count = 0; count < 1024; count++) limits.take("ada");
    expect(() => limits.take("ada")).toThrow("1024 requests open at once");
    for (let count = 0; count < 1024; count++) limits.take("bob");
    expect(() => limits.take("eve")).toThrow("no more requests");
  });

  test("with only maxRequests, one caller such as a proxy can use all of them", () => {
    const limits = new CallerLimits({ maxRequests: 2000 }, true);
    for (let count = 0; count < 2000; count++) limits.take("proxy");
    expect(() => limits.take("proxy")).toThrow("no more requests");
  });

  test("a caller at its limit does not keep out another", async () => {
    const { url, hold } = await start({ tokens, maxRequests: 4, maxRequestsPerCaller: 3 });
    const first = await hold(as("ada"));
    await hold(as("ada"));
    await hold(as("ada"));
    const refused = await fetch(url, as("ada"));
    expect([refused.status, refused.headers.get("retry-after")]).toEqual([429, "1"]);
    expect((await fetch(url, as("bob"))).status).toBe(200);
    first.release();
    await first.answer;
    expect((await fetch(url, as("ada"))).status).toBe(200);
  });

  test("a minute's requests can be made at once, and are regained one by one", () => {
    const limits = new CallerLimits({ maxRequestsPerMinute: 7 }, true);
    for (let count = 0; count < 7; count++) limits.take("ada", 59_000)();
    expect(() => limits.take("ada", 60_000)).toThrow("7 requests in a minute. Try again in 8 s.");
    limits.take("bob", 60_000)();
    limits.take("ada", 68_000)();
    expect(() => limits.take("ada", 68_000)).toThrow("7 requests in a minute");
  });

  test("a caller that hangs up while it is authenticated holds no place", async () => {
    const checks = [];
    const authenticate = (incoming) => {
      checks.push(incoming.url === "/slow" && once(incoming.socket, "close"));
      return Promise.allSettled(checks).then(() => "ada");
    };
    const { url } = await start({ authenticate, maxRequests: 1 });
    const slow = request(`${url}slow`).on("error", () => {});
    slow.end();
    await expect.poll(() => checks.length).toBe(1);
    slow.destroy();
    expect((await fetch(url)).status).toBe(200);
  });
});

describe("closing", () => {
  test("takes no new connection, and lets an open request finish", async () => {
    const { server, hold } = await start({ shutdownGrace: 60_000 });
    const { answer, release } = await hold();
    const closed = server.close();
    expect((await once(connect(server.port, "127.0.0.1"), "error"))[0].code).toBe("ECONNREFUSED");
    release();
    expect((await answer).headers.get("connection")).toBe("close");
    expect(await (await answer).json()).toMatchObject({ aborted: false });
    await closed;
  });

  test("lets a slow reader have all of a large answer", async () => {
    const { server, url } = await start({ shutdownGrace: 60_000 });
    const [response] = await once(request(`${url}large`).end(), "response");
    const closed = server.close();
    expect(Buffer.concat(await response.toArray()).length).toBe(LARGE);
    await closed;
  });

  test("aborts a request that outlasts the grace, which can still answer", async () => {
    const { server, hold } = await start({ shutdownGrace: 10 });
    const { answer } = await hold();
    await server.close();
    expect(await (await answer).json()).toMatchObject({ aborted: true });
  });

  test("does not wait for connections that carry no request", async () => {
    const { server, url } = await start({ shutdownGrace: 600_000 });
    const silent = connect(server.port, "127.0.0.1").resume();
    const [kept] = await once(request(url, { agent: new Agent({ keepAlive: true }) }).end(), "response");
    await once(kept.resume(), "end");
    await server.close();
    await expect.poll(() => silent.destroyed).toBe(true);
  });
});

test("with tls it serves HTTPS, and says so in its URLs", async () => {
  const tls = selfSigned();
  const { server } = await start({ tls });
  const [response] = await once(getSecurely(server.url, { ca: tls.cert }), "response");
  expect(JSON.parse((await response.toArray()).join("")).baseUrl).toBe(`https://127.0.0.1:${server.port}/`);
});

test.each([
  [{ origins: "https://app.example" }, /must be an array/],
  [{ origins: ["app.example"] }, /a scheme, a host/],
  [{ origins: ["https://app.example/chat"] }, /a scheme, a host/],
  [{ origins: ["https://*.example"] }, /a scheme, a host/],
  [{ origins: ["*"] }, /must authenticate/],
  [{ tls: true }, /as \{ cert, key \}/],
  [{ tls: { cert: "cert.pem", key: "key.pem" } }, /contents of a certificate/],
  [{ tls: { cert: selfSigned().cert, key: selfSigned().key } }, /mismatch/],
  [{ maxRequestsPerCaller: 0 }, /at least 1/],
  [{ shutdownGrace: "5s" }, /must be a number/],
])("wrong options are refused with the fix (%#)", async (options, message) => {
  await expect(start(options)).rejects.toThrow(message);
});
