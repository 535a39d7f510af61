import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { checkout, execute } from "./commands.js";
import { firstProgram, newCollector, newFolder, newProject, newServer, published } from "./project.js";

const tool = (name) => join(checkout, "node_modules", ".bin", name);

describe("the tarball", () => {
  test("passes publint", async () => {
    const { code, stdout, stderr } = await execute([tool("publint"), "--strict", published.tarball]);
    expect(code, stdout + stderr).toBe(0);
  });

  test("has types that resolve", async () => {
    const { code, stdout } = await execute([tool("attw"), published.tarball]);
    expect(code, stdout).toBe(0);
  });

  test("holds no tests, sources or benchmarks", () => {
    expect(published.files.filter((path) => /^(test|src|bench|scripts|\.)/.test(path))).toEqual([]);
  });
});

describe.each(["tarball", "gitUrl"])("installed from its %s", (source) => {
  let project;
  let installed;

  beforeAll(async () => {
    project = await newProject();
    installed = await project.install(published[source], "tsx@4");
  });

  test("installs without warnings about versions", () => {
    expect(installed.stderr).not.toMatch(/EBADENGINE|ERESOLVE/);
  });

  test("npx lyceum demo prints a timeline across three processes, and exits", async () => {
    const { code, stdout, stderr } = await project.run(["npx", "--no", "lyceum", "demo"]);
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    expect(stdout).toMatch(/README\.md +\d+.*3 processes.*Coordinator\/survey.*Reader\/read.*Indexer\/index/s);
  });

  test("the README's program runs and exits, alone and under lyceum run", async () => {
    project.write("first.ts", firstProgram());
    const { collector, env } = await newCollector();
    expect(await project.run(["npx", "--no", "tsx", "first.ts"], env)).toEqual({ code: 0, stdout: "2\n", stderr: "" });
    expect(collector.traces({ action: "Counter/add" })).toMatchObject([{ service: "shop", spanCount: 2, logCount: 1 }]);

    const { code, stdout } = await project.run(["npx", "--no", "lyceum", "run", "first.ts"]);
    expect(code).toBe(0);
    expect(stdout).toMatch(/^2$.*Counter\/add.*adding/ms);
  });

  test.each(["module", "commonjs"])("every entry point loads, in the format %s", async (format) => {
    const { exports } = JSON.parse(readFileSync(join(checkout, "package.json"), "utf8"));
    const names = Object.keys(exports).filter((path) => !path.endsWith(".json"));
    const program = names
      .map((path) => `${format === "module" ? "import" : "require"}("lyceum${path.slice(1)}");`)
      .join("\n");
    expect(
      await project.run(["node", `--input-type=${format}`, "-e", program], (await newCollector()).env),
    ).toMatchObject({ code: 0, stderr: "" });
  });

  test.runIf(source === "tarball")(
    "lyceum mcp says what to install, and serves in both formats once that is",
    async () => {
      const missing = await project.run(["npx", "--no", "lyceum", "mcp", "shop"], await newServer());
      const [, name] = /Install it with: npm install (\S+)\n$/.exec(missing.stderr) ?? [];
      expect({ ...missing, name }).toMatchObject({ code: 1, stdout: "", name: "@modelcontextprotocol/server" });
      await project.install(name);
      expect(await project.run(["node", "mcp-server.js"])).toEqual({ code: 0, stdout: "pong\npong\n", stderr: "" });
    },
  );

  test.runIf(source === "tarball")(
    "on a new machine, racing programs each get a server, fetched once for all later",
    async () => {
      const folders = project.PATH.split(":").filter((folder) => !existsSync(join(folder, "nats-server")));
      const env = { XDG_CACHE_HOME: newFolder(), LYCEUM_NATS_SERVER: "", PATH: folders.join(":") };
      const racers = await Promise.all([1, 2, 3].map(() => project.run(["node", "calls.js"], env)));
      expect(racers.map(({ code }) => code)).toEqual([0, 0, 0]);
      expect(racers.map(({ stderr }) => stderr).join("")).toContain("fetching nats-server once");
      expect(readdirSync(join(env.XDG_CACHE_HOME, "lyceum"), { recursive: true })).toHaveLength(2);
      expect(await project.run(["node", "calls.js"], env)).toMatchObject({ code: 0, stderr: "" });
    },
  );
});
