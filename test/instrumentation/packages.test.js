import { readFileSync } from "node:fs";
import { expect, test } from "vitest";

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
