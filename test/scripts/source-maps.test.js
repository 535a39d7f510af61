import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { startNode } from "../support/processes.js";

const dist = new URL("../../dist/", import.meta.url);

test("with source maps turned on, a stack trace names the TypeScript source", async () => {
  const program = `(await import("${new URL("instrumentation/index.js", dist)}")).startTelemetry({ wrong: true })`;
  const { stderr } = await startNode(["--enable-source-maps", "--input-type=module", "-e", program]).ended;
  expect(stderr).toMatch(/at refuse \(.*instrumentation.options\.ts:\d+/);
});

test("each map that a built file names exists, and holds its source", () => {
  const maps = readdirSync(dist, { recursive: true })
    .filter((path) => path.endsWith(".js"))
    .flatMap((path) => {
      const file = new URL(path, dist);
      const name = /^\/\/# sourceMappingURL=(.*)/m.exec(readFileSync(file, "utf8"))?.[1];
      return name ? [JSON.parse(readFileSync(new URL(name, file), "utf8"))] : [];
    });
  expect(maps.length).toBeGreaterThan(100);
  expect(maps.filter((map) => !map.sourcesContent?.[0]).map((map) => map.file)).toEqual([]);
});
