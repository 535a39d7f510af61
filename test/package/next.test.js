import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { newProject, published, recipe, startService } from "./project.js";

const installed = newProject();
const next = join(installed.folder, "node_modules/.bin/next");

/** A route that launches an id at each request, as one does after an edit if it keeps nothing on globalThis. */
const CARELESS = `
import { connect } from "lyceum";
import { startTelemetry } from "lyceum/instrumentation";
import { Counter } from "../../counter";

export async function POST() {
  await startTelemetry({ endpoint: false }).shutdown();
  const manager = await connect();
  return new Response(await manager.launch(Counter, { id: "careless" }).then(() => "launched", String));
}`;

beforeAll(() =>
  installed.install(
    published.tarball,
    ...["next@16", "react@19", "react-dom@19", "typescript@5", "@types/react@19", "@types/node@20"],
  ),
);

// Next.js has no switch for asking the registry about newer versions, so it is given an empty one.
const registry = createServer((_, response) => response.writeHead(404).end());
const env = {};
beforeAll(async () => {
  await once(registry.listen(0, "127.0.0.1"), "listening");
  env.npm_config_registry = `http://127.0.0.1:${registry.address().port}`;
});
afterAll(() => registry.close());

function newApp() {
  const app = newProject({ within: installed, manifest: {} });
  app.writeRecipes("counter.ts", "app/add/route.ts");
  app.write("next.config.js", "module.exports = { experimental: { agentUpgrade: false } }; // no check for upgrades");
  app.write("app/careless/route.ts", CARELESS);
  return app;
}

describe.each(["--turbopack", "--webpack"])("a Next.js route handler, with %s", (bundler) => {
  test("keeps its agent across an edit in development", async () => {
    const app = newApp();
    const service = await startService([next, "dev", bundler, "--hostname", "127.0.0.1"], app.folder, env);
    expect(await service.post("/add"), service.output()).toBe("1");
    app.write("app/add/route.ts", recipe("// app/add/route.ts").replace("add(1)", "add(1000)"));
    const add = async () => Number(await service.post("/add"));
    await expect.poll(add, { timeout: 300_000, interval: 500 }).toBeGreaterThan(1000);
  });

  test("works when it is built, and a second launch of an id is explained", async () => {
    const app = newApp();
    const { stdout, stderr } = await app.succeed([next, "build", bundler], env);
    expect(stdout + stderr).not.toMatch(/node_modules\/lyceum/);
    const service = await startService([next, "start", "--hostname", "127.0.0.1"], app.folder, env);
    expect([await service.post("/add"), await service.post("/add")], service.output()).toEqual(["1", "2"]);
    expect(await service.post("/careless"), service.output()).toBe("launched");
    expect(await service.post("/careless")).toMatch(/this very process.*globalThis/);
    expect(service.output()).not.toMatch(/lyceum (warn|error)/);
  });
});
