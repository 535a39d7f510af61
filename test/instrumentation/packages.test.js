import { mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { partOfSdkNode } from "../../dist/instrumentation/packages.js";

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), "utf8");

test("each package that the instrumentation loads is a dependency, and the SDK's are pinned", () => {
  const { dependencies } = JSON.parse(read("package.json"));
  const required = read("instrumentation/sdk-packages.cts").matchAll(/require\("((?:@[\w-]+\/)?[\w-]+)/g);
  const names = [...required].map(([, name]) => name);
  expect(names).toContain("@opentelemetry/exporter-trace-otlp-http");
  expect(Object.keys(dependencies)).toEqual(expect.arrayContaining(names));
  for (const name of names.filter((each) => each.startsWith("@opentelemetry/"))) {
    expect(dependencies[name], name).toMatch(/^\d+\.\d+\.\d+$/);
  }
});

test("the SDK's parts are those of the installed sdk-node, also where the project has others", () => {
  const project = realpathSync(mkdtempSync(join(tmpdir(), "lyceum-sdk-")));
  onTestFinished(() => rmSync(project, { recursive: true }));
  const write = (path, text = "") => {
    const file = join(project, "node_modules/@opentelemetry", path);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text);
    return file;
  };
  write("sdk-node/package.json", JSON.stringify({ dependencies: { "@opentelemetry/sdk-logs": "1" } }));
  write("sdk-logs/index.js");
  write("otlp-transformer/index.js");
  const own = write("sdk-node/node_modules/@opentelemetry/sdk-logs/index.js");
  const from = join(project, "app.js");
  expect([partOfSdkNode("sdk-logs", from), partOfSdkNode("otlp-transformer", from)]).toEqual([own, undefined]);
});
