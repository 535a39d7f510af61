import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { scratchFolder, startNode } from "../support/processes.js";

const script = fileURLToPath(new URL("../../scripts/check-test-imports.js", import.meta.url));
const project = {
  "package.json": JSON.stringify({ name: "lyceum", exports: { ".": { default: "./dist/src/index.js" } } }),
  "src/index.ts": 'export * from "./a.js";\nexport { one as renamed, type Shape as Alias } from "./a.js";',
  "src/a.ts": "export const one: number = 1;\nexport class Two {}\nexport interface Shape {}\nconst hidden = 3;",
  "dist/src/removed.js": "export const stale = 1;",
  "test/support.js": "export const { a, b: [c] } = {};\nexport default function () {}",
};
const check = (...lines) =>
  startNode([script, scratchFolder({ ...project, "test/a.test.js": lines.join("\n") })]).ended;

test("imports that exist pass, and so do other packages and code inside strings", async () => {
  const result = await check(
    'import { renamed, Two } from "lyceum";',
    'import * as all from "../dist/src/a.js";',
    'import support, { a, c } from "./support.js";',
    'import { anything } from "vitest";',
    'const { one, ...rest } = await import("../dist/src/a.js?copy");',
    'const program = `\nimport "./absent.js";`;',
  );
  expect(result).toMatchObject({ code: 0, stderr: "" });
});

test("each missing file and each missing name is reported", async () => {
  const { code, stderr } = await check(
    'import { Alias, Shape } from "lyceum";',
    'import "lyceum/absent";',
    'import first, { hidden } from "../dist/src/a.js";',
    'import { stale } from "../dist/src/removed.js";',
    'export { b } from "./support.js";',
    'async () => { const { three } = await import("lyceum"); await import("./absent.js"); };',
  );
  expect(code).toBe(1);
  expect(stderr.trim().replaceAll("test/a.test.js: imports ", "").split("\n")).toEqual([
    "Alias, which src/index.ts does not export",
    "Shape, which src/index.ts does not export",
    "lyceum/absent, which does not exist",
    "default, which src/a.ts does not export",
    "hidden, which src/a.ts does not export",
    "../dist/src/removed.js, which does not exist",
    "b, which test/support.js does not export",
    "three, which src/index.ts does not export",
    "./absent.js, which does not exist",
  ]);
});
