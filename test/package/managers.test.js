import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { expectTelemetry, newCollector, newProject, paths, published } from "./project.js";

const manifest = {
  type: "module",
  dependencies: { "@opentelemetry/api": "~1.9.0", lyceum: `file:${published.tarball}` },
};
const tools = newProject();
const tool = (name) => join(tools.folder, "node_modules/.bin", name);

beforeAll(() => tools.install("pnpm@10", "@yarnpkg/cli-dist@4", "bun@1"));

describe("installed by pnpm, with API 1.9", () => {
  const project = newProject({ PATH: paths[24], manifest });
  let installed;
  beforeAll(async () => {
    installed = await project.succeed([tool("pnpm"), "install", "--no-frozen-lockfile", "--ignore-scripts"]);
  });

  test("gives no warning about versions", () => {
    expect(installed.stdout + installed.stderr).not.toMatch(/peer|engine/i);
  });

  test.each([22, 24])("exports through startTelemetry on Node %i", (node) =>
    expectTelemetry(project, ["node", "own-sdk.js"], "own", { PATH: paths[node] }),
  );

  test("runs on Bun, with an embedded server and a child process", () =>
    expectTelemetry(project, [tool("bun"), "--no-install", "own-sdk.js"], "own"));
});

describe("installed by Yarn as Plug'n'Play, with API 1.9", () => {
  const project = newProject({ PATH: paths[24], manifest });
  let installed;
  beforeAll(async () => {
    // Yarn does not read npm's settings.
    const registry = new URL((await project.succeed(["npm", "config", "get", "registry"])).stdout.trim());
    installed = await project.succeed([tool("yarn"), "install"], {
      YARN_NPM_REGISTRY_SERVER: registry.href.replace(/\/$/, ""),
      YARN_UNSAFE_HTTP_WHITELIST: registry.hostname,
      YARN_ENABLE_IMMUTABLE_INSTALLS: "0",
    });
  });

  test("gives no warning about versions", () => {
    expect(installed.stdout + installed.stderr).not.toMatch(/peer|YN0002|YN0060|YN0086/i);
  });

  test.each([
    [22, "required.cjs"],
    [24, "own-sdk.js"],
  ])("on Node %i, %s exports, with an embedded server and a child process", (node, program) =>
    expectTelemetry(project, [tool("yarn"), "node", program], "own", { PATH: paths[node] }),
  );

  test("makes its last export at an exit", async () => {
    const { collector, env } = await newCollector();
    expect(await project.run([tool("yarn"), "node", "crash.js"], env)).toMatchObject({ code: 0, stderr: "" });
    expect(collector.traces()).toMatchObject([{ service: "crash" }]);
  });
});
