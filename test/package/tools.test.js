import { cpSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { ENTRY_POINTS } from "../../scripts/entry-points.js";
import { checkout, execute } from "./commands.js";
import {
  expectTelemetry,
  firstProgram,
  newCollector,
  newFolder,
  newProject,
  newServer,
  published,
  recipe,
  startService,
} from "./project.js";

const installed = newProject();
const tool = (name) => join(installed.folder, "node_modules/.bin", name);
const compiler = (name) => ["node", join(installed.folder, "node_modules", name, "bin/tsc")];
const commonJsProject = () => newProject({ within: installed, manifest: {} });

const EVERY_ENTRY_POINT = Object.keys(ENTRY_POINTS)
  .filter((path) => path !== "./register")
  .map((path, index) => `export * as entry${index} from "lyceum${path.slice(1)}";`)
  .join("\n");

beforeAll(() =>
  installed.install(
    published.tarball,
    ...["typescript@5.7", "oldest-typescript@npm:typescript@5.4", "@types/node@20", "tsx@4", "esbuild@0.28"],
    ...["jest@30", "ts-jest@29", "@types/jest@30", "express@5", "@nestjs/core@11", "@nestjs/common@11"],
  ),
);

describe("tsx, in a CommonJS project", () => {
  test("runs the README's program, once its awaits are in a function", async () => {
    const project = commonJsProject();
    project.write("first.ts", `${firstProgram().replace("const telemetry", "(async () => {\nconst telemetry")}})();`);
    const { collector, env } = await newCollector();
    expect(await project.run([tool("tsx"), "first.ts"], env)).toEqual({ code: 0, stdout: "2\n", stderr: "" });
    expect(collector.traces({ action: "Counter/add" })).toMatchObject([{ service: "shop", spanCount: 2 }]);
  });

  test.each(["thread", "process"])("runs an agent in a %s", async (executor) => {
    const project = commonJsProject();
    project.write("counter.ts", recipe("// counter.ts").replace("total = 0;", "static module = __filename; $&"));
    project.write(
      "main.ts",
      recipe("// bundled.ts")
        .replace(/^Counter.module.*/m, "")
        .replace("process", executor),
    );
    expect(await project.run([tool("tsx"), "main.ts"])).toEqual({ code: 0, stdout: "2\n", stderr: "" });
  });
});

test.each([
  ["typescript", { module: "commonjs" }],
  ["typescript", { module: "node16" }],
  ["oldest-typescript", { module: "node16", skipLibCheck: true }],
])("%s compiles every entry point for ES2020, in a CommonJS project with %o", async (name, options) => {
  const project = commonJsProject();
  project.write("entries.ts", `${EVERY_ENTRY_POINT}\nimport "lyceum/register";`);
  project.write("results.ts", readFileSync(join(checkout, "test/types/results.ts"), "utf8"));
  project.writeRecipes("counter.ts", "bundled.ts");
  // An ES module takes a class that CommonJS declares.
  const mixed = 'import type { Manager } from "lyceum";\nimport { Counter } from "./counter.js";';
  project.write("mixed.mts", `${mixed}\nexport const use = async (m: Manager) => (await m.launch(Counter)).add(1);`);
  const compilerOptions = { target: "ES2020", lib: ["ES2020"], strict: true, types: ["node"], ...options };
  project.write("tsconfig.json", { compilerOptions });
  expect(await project.run(compiler(name))).toEqual({ code: 0, stdout: "", stderr: "" });
  expect(await project.run(["node", "bundled.js"])).toEqual({ code: 0, stdout: "2\n", stderr: "" });
});

test("Jest runs the recipe and the rest of the library with the ts-jest preset, and exits", async () => {
  const project = newProject({ within: installed, manifest: { jest: { preset: "ts-jest" } } });
  project.write("tsconfig.json", { compilerOptions: { target: "ES2022", module: "commonjs", esModuleInterop: true } });
  project.writeRecipes("counter.ts", "counter.test.ts");
  project.write("entries.ts", EVERY_ENTRY_POINT);
  const jest = [tool("jest"), "--runInBand", "--no-watchman", "--cacheDirectory", newFolder()];
  const { code, stdout, stderr } = await project.run([...jest, "--testRegex", "(test.ts|under-jest.cjs)$"]);
  expect(code, stderr).toBe(0);
  expect(stderr).toMatch(/Test Suites: 2 passed/);
  expect(stdout + stderr).not.toMatch(/did not exit|lyceum (warn|error)/);
});

test("NestJS starts and stops with handles as providers, also one to an agent that is not there", async () => {
  const project = commonJsProject();
  project.writeRecipes("counter.ts", "agents.module.ts");
  project.write(
    "main.ts",
    `import { Inject, Injectable, Module } from "@nestjs/common";
    import { NestFactory } from "@nestjs/core";
    import type { Handle, Manager } from "lyceum";
    import { AgentsModule } from "./agents.module";
    import type { Counter } from "./counter";

    @Injectable()
    class Service {
      constructor(@Inject("counter") readonly counter: Handle<Counter>) {}
    }
    const away = { provide: "away", useFactory: (manager: Manager) => manager.handle("away"), inject: ["manager"] };
    @Module({ imports: [AgentsModule], providers: [Service, away] })
    class App {}

    NestFactory.createApplicationContext(App, { logger: ["error"] }).then(async (app) => {
      console.log(await app.get(Service).counter.add(2));
      await app.close();
    });`,
  );
  const decorators = { experimentalDecorators: true, emitDecoratorMetadata: true };
  const compilerOptions = { target: "ES2021", module: "commonjs", skipLibCheck: true, types: ["node"], ...decorators };
  project.write("tsconfig.json", { compilerOptions });
  await project.succeed(compiler("typescript"));
  expect(await project.run(["node", "main.js"], await newServer())).toEqual({ code: 0, stdout: "2\n", stderr: "" });
});

/** Runs an esbuild command that writes out/, and moves that to where there is no node_modules. */
async function bundle(project, command) {
  const { stderr } = await project.succeed([tool("esbuild"), ...command.trim().split(" ").slice(2)]);
  expect(stderr).not.toMatch(/node_modules/);
  const folder = newFolder();
  cpSync(join(project.folder, "out"), folder, { recursive: true });
  return { folder, run: (command, env) => execute(command, { cwd: folder, env }) };
}

describe("esbuild, with no node_modules at run time", () => {
  test("the recipe works, and without its worker file says what to add", async () => {
    const project = commonJsProject();
    project.writeRecipes("counter.ts", "bundled.ts");
    const out = await bundle(project, recipe("npx esbuild"));
    expect(await out.run(["node", "bundled.js"])).toEqual({ code: 0, stdout: "2\n", stderr: "" });
    rmSync(join(out.folder, "lyceum-worker.js"));
    // Node would print the bundle's whole line before the error, and a pipe may not take that much.
    const report = 'process.on("unhandledRejection", (error) => { console.error(String(error)); process.exit(1); })';
    const { code, stderr } = await out.run(["node", "-e", `${report}; require("./bundled.js")`]);
    expect(code).toBe(1);
    expect(stderr).toMatch(/^LyceumError: Lyceum is bundled.*"lyceum-worker=lyceum\/worker"/m);
  });

  describe.each([
    ["cjs", ".cjs"],
    ["esm", ".mjs"],
  ])("minified as %s", (format, extension) => {
    const flags = `--bundle --minify --platform=node --format=${format} --outdir=out --out-extension:.js=${extension}`;

    test("one file is enough for every entry point, an embedded server, inline agents and telemetry", async () => {
      const project = commonJsProject();
      const program = firstProgram().replace("const telemetry", "(async () => {\nconst telemetry");
      project.write("first.ts", `${EVERY_ENTRY_POINT}\n${program}})();`);
      const out = await bundle(project, `npx esbuild first.ts ${flags}`);
      const { collector, env } = await newCollector();
      expect(await out.run(["node", `first${extension}`], env)).toMatchObject({ code: 0, stdout: "2\n" });
      expect(collector.traces()).toContainEqual(
        expect.objectContaining({ service: "shop", spanCount: 2, logCount: 1 }),
      );
    });

    test("with the worker file, child processes, offload and the last export work", async () => {
      const entries = "traced-bundle.js greeter.js crash.js lyceum-worker=lyceum/worker";
      const out = await bundle(
        commonJsProject(),
        `npx esbuild ${entries} ${flags} --log-override:empty-import-meta=silent`,
      );
      await expectTelemetry(out, ["node", `traced-bundle${extension}`], "own");
      const { collector, env } = await newCollector();
      expect(await out.run(["node", `crash${extension}`], env)).toMatchObject({ code: 0, stderr: "" });
      expect(collector.traces()).toMatchObject([{ service: "crash" }]);
    });
  });

  test("the Express recipe, built as the container's is, answers and stops at SIGTERM", async () => {
    const project = commonJsProject();
    project.writeRecipes("counter.ts", "server.ts");
    const out = await bundle(project, /npx esbuild.*/.exec(recipe("FROM"))[0]);
    const service = await startService(["node", "server.js"], out.folder);
    expect([await service.post("/add"), await service.post("/add")]).toEqual(["1", "2"]);
    service.child.kill("SIGTERM");
    expect(await service.ended).toEqual([0, null]);
    expect(service.output()).toBe("");
  });
});
