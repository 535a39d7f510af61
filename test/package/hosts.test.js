import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { newCollector, newProject, pathWithNode, publish } from "./project.js";

const paths = {};
let tarball;

beforeAll(async () => {
  [{ tarball }, paths[20], paths[24]] = await Promise.all([publish(), pathWithNode(20), pathWithNode(24)]);
});

/** A project that had `packages` before Lyceum came. */
async function projectOn(node, packages) {
  const project = await newProject({ PATH: paths[node] });
  if (packages.length > 0) await project.install("--save-exact", ...packages);
  const { stderr } = await project.install(tarball);
  return { ...project, installOutput: stderr };
}

/** Runs a program that greets from two agents, and checks the spans and logs that it exports. */
async function expectTelemetry(project, args, service) {
  const { collector, env } = await newCollector();
  const result = await project.run(["node", ...args], env);
  expect(result).toEqual({ code: 0, stdout: "Hello, near\nHello, far\n", stderr: "" });

  const traces = collector.traces({ action: "Greeter/greet" });
  expect(traces).toHaveLength(1);
  const { spans, logs, processes } = collector.trace(traces[0].id);
  expect(processes.map((process) => process.service)).toEqual([service, service]);
  const call = (process) => [
    { name: "Greeter/greet", kind: "client", depth: 1, process: 0, status: "ok" },
    { name: "Greeter/greet", kind: "server", depth: 2, process, status: "ok" },
  ];
  expect(spans).toMatchObject([{ name: "request", depth: 0 }, ...call(0), ...call(1)]);
  expect(logs).toMatchObject([
    { message: "greeting", attributes: { name: "near" }, spanId: spans[2].id },
    { message: "greeting", attributes: { name: "far" }, spanId: spans[4].id },
  ]);
}

/** The version of every copy of a package in the project. */
function copiesOf(project, name) {
  const { packages } = JSON.parse(readFileSync(join(project.folder, "package-lock.json"), "utf8"));
  return Object.entries(packages).flatMap(([path, { version }]) => (path.endsWith(`/${name}`) ? [version] : []));
}

describe.each([20, 24])("an empty project on Node %i", (node) => {
  let project;
  beforeAll(async () => {
    project = await projectOn(node, []);
  });

  test("installs without warnings", async () => {
    expect((await project.run(["node", "--version"])).stdout).toMatch(`v${node}.`);
    expect(project.installOutput).not.toMatch(/EBADENGINE|ERESOLVE/);
  });

  test("exports through startTelemetry", () => expectTelemetry(project, ["own-sdk.js"], "own"));

  test('works through require("lyceum")', () => expectTelemetry(project, ["required.cjs"], "own"));

  test("runs TypeScript with no loader where Node can, and says what to do where it can't", async () => {
    project.write("typed.ts", 'const program: string = "./calls.js";\nawait import(program);');
    expect(await project.run(["npx", "--no", "lyceum", "run", "typed.ts"])).toMatchObject(
      node === 20
        ? { code: 1, stderr: expect.stringContaining("npm install --save-dev tsx") }
        : { code: 0, stdout: expect.stringMatching(/Hello, far.*Greeter\/greet/s), stderr: "" },
    );
  });
});

describe.each([
  { host: "SDK 2.x", node: 20, sdk: "0.221.0", api: "1.9.0", startsOurs: true },
  { host: "SDK 3", node: 24, sdk: "0.302.0", api: "1.10.0", startsOurs: true },
  { host: "an SDK older than ours", node: 24, sdk: "0.208.0", api: "1.9.0", startsOurs: false },
])("a host on $host with api $api", ({ node, sdk, api, startsOurs }) => {
  let project;
  beforeAll(async () => {
    project = await projectOn(node, [`@opentelemetry/sdk-node@${sdk}`, `@opentelemetry/api@${api}`]);
  });

  test("keeps its one copy of the API", () => {
    expect(copiesOf(project, "@opentelemetry/api")).toEqual([api]);
  });

  test("gets spans and logs through its own SDK, also from a child process", () =>
    expectTelemetry(project, ["--import", "./host-sdk.js", "calls.js"], "host"));

  if (startsOurs) {
    test("can use startTelemetry in its place", () => expectTelemetry(project, ["own-sdk.js"], "own"));
  } else {
    test("is told why startTelemetry can't start", async () => {
      const { code, stderr } = await project.run(["node", "own-sdk.js"], (await newCollector()).env);
      expect(code).toBe(1);
      expect(stderr).toMatch(
        /Lyceum can't start the OpenTelemetry SDK.*Update the OpenTelemetry packages.*leave out startTelemetry/,
      );
    });
  }
});
