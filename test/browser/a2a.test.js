// A web page calls a gateway at another origin, over HTTPS, with the official JavaScript client.
import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { startGateway } from "lyceum/a2a";
import { expect, test } from "vitest";
import { Desk } from "../a2a/fixtures/agents.js";
import { selfSigned } from "../support/certificates.js";
import { useWorld } from "../support/world.js";
import { pages } from "./pages.js";

const world = useWorld();
const open = pages();
const token = "t".repeat(16);

/** Serves a page in which `sdk` is the client library, and gives its origin. */
async function startSite() {
  const contents = 'export * from "@a2a-js/sdk"; export { ClientFactory } from "@a2a-js/sdk/client";';
  const stdin = { contents, resolveDir: fileURLToPath(new URL(".", import.meta.url)) };
  const { outputFiles } = await build({ stdin, bundle: true, globalName: "sdk", write: false });
  const site = createServer(({ url }, response) => {
    response.setHeader("content-type", url === "/sdk.js" ? "text/javascript" : "text/html");
    response.end(url === "/sdk.js" ? outputFiles[0].text : '<script src="/sdk.js"></script>');
  });
  await once(site.listen(0, "127.0.0.1"), "listening");
  world.after(() => site.close().closeAllConnections());
  return `http://127.0.0.1:${site.address().port}`;
}

/** It runs in the page. */
async function streamWords({ url, token }) {
  const client = await new sdk.ClientFactory().createFromUrl(url);
  const message = { messageId: "1", role: "ROLE_USER", parts: [{ text: "a b" }], metadata: { skill: "words" } };
  const options = { serviceParameters: { authorization: `Bearer ${token}` } };
  let text = "";
  for await (const { payload } of client.sendMessageStream(sdk.SendMessageRequest.fromJSON({ message }), options)) {
    text += payload.value.artifact?.parts[0].content.value ?? "";
  }
  const refused = await fetch(url, { method: "POST", headers: options.serviceParameters });
  return { text, status: refused.status, hasRetryAfter: refused.headers.has("retry-after") };
}

test("a page of a chosen origin streams and can read a refusal, and a page of another can't call", async () => {
  const [chosen, other] = await Promise.all([startSite(), startSite()]);
  const manager = await world.connect();
  const { url } = await startGateway(manager, {
    agents: { desk: await manager.launch(Desk) },
    tokens: { page: token },
    tls: selfSigned(),
    origins: [chosen],
    maxRequestsPerMinute: 1,
  });
  const callFrom = async (site) => {
    const { page } = await open(site, { origins: [site, new URL(url).origin], ignoreHTTPSErrors: true });
    return page.evaluate(streamWords, { url, token });
  };
  await expect(callFrom(other)).rejects.toThrow("Failed to fetch");
  expect(await callFrom(chosen)).toEqual({ text: "a b", status: 429, hasRetryAfter: true });
});
