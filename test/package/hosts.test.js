import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { expectTelemetry, newProject, paths, published, recipe } from "./project.js";

const WARNINGS = /EBADENGINE|ERESOLVE/;

/** A project that had `dependencies` before Lyceum came. */
async function projectOn(node, manifest, ...flags) {
  const project = newProject({ PATH: paths[node], manifest: { type: "module", ...manifest } });
  const { stderr } = await project.install(published.tarball, ...flags);
  return { ...project, installOutput: stderr };
}

/** The version of every copy of a package in the project. */
function copiesOf(project, name) {
  const { packages } = JSON.parse(readFileSync(join(project.folder, "package-lock.json"), "utf8"));
  return Object.entries(packages).flatMap(([path, { version }]) => (path.endsWith(`/${name}`) ? [version] : []));
}

test.each([
  ["an empty project", 24, {}],
  ["a project with API 1.9", 22, { dependencies: { "@opentelemetry/api": "~1.9.0" } }],
  [
    "a project with API 1.10 and the documented override",
    24,
    { dependencies: { "@opentelemetry/api": "~1.10.0" }, ...JSON.parse(recipe('{ "overrides"')) },
  ],
])("npm resolves %s on Node %i without warnings", async (_, node, manifest) => {
  const project = await projectOn(node, manifest, "--package-lock-only");
  expect(project.installOutput).not.toMatch(WARNINGS);
  expect(copiesOf(project, "@opentelemetry/api")).toHaveLength(1);
});

describe.each(["1.9.0", "1.10.0"])("a host with API %s and no SDK", (api) => {
  let project;
  beforeAll(async () => {
    project = await projectOn(24, { dependencies: { "@opentelemetry/api": api } });
  });

  test.each([20, 22, 24])("exports through startTelemetry on Node %i", async (node) => {
    const env = { PATH: paths[node] };
    expect((await project.run(["node", "--version"], env)).stdout).toMatch(`v${node}.`);
    await expectTelemetry(project, ["node", "own-sdk.js"], "own", env);
  });

  test('works through require("lyceum")', () => expectTelemetry(project, ["node", "required.cjs"], "own"));

  if (api !== "1.9.0") return;

  test("installs without warnings", () => {
    expect(project.installOutput).not.toMatch(WARNINGS);
  });

  test("agents, handles, errors and currentCall() work across import and require", async () => {
    expect(await project.run(["node", "two-copies.js"])).toEqual({ code: 0, stdout: "done\n", stderr: "" });
  });

  test.each([20, 24])("on Node %i, runs TypeScript with no loader, or says what to do", async (node) => {
    project.write("typed.ts", 'const program: string = "./calls.js";\nawait import(program);');
    expect(await project.run(["npx", "--no", "lyceum", "run", "typed.ts"], { PATH: paths[node] })).toMatchObject(
      node === 20
        ? { code: 1, stderr: expect.stringContaining("npm install --save-dev tsx") }
        : { code: 0, stdout: expect.stringMatching(/Hello, far.*Greeter\/greet/s), stderr: "" },
    );
  });
});

describe.each([
  { host: "SDK 2.x", node: 20, sdk: "0.221.0", api: "1.9.0" },
  { host: "SDK 3", node: 24, sdk: "0.302.0", api: "1.10.0" },
  { host: "an SDK older than ours", node: 24, sdk: "0.208.0", api: "1.9.0" },
])("a host on $host with api $api", ({ node, sdk, api }) => {
  let project;
  beforeAll(async () => {
    project = await projectOn(node, { dependencies: { "@opentelemetry/sdk-node": sdk, "@opentelemetry/api": api } });
  });

  test("keeps its one copy of the API", () => {
    expect(copiesOf(project, "@opentelemetry/api")).toEqual([api]);
  });

  test("gets spans and logs through its own SDK, also from a child process", () =>
    expectTelemetry(project, ["node", "--import", "./host-sdk.js", "calls.js"], "host"));

  test("can use startTelemetry in its place", () => expectTelemetry(project, ["node", "own-sdk.js"], "own"));
});
