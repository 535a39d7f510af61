import { defineConfig } from "vitest/config";

/** Suites that need more than Node, or more than a minute. Each is a folder of test/ and has an npm script. */
const slow = ["package", "browser", "interop", "servers", "scenarios", "faults", "docs"];

/** These start several processes for each test. They are a suite of their own, to keep `npm test` quick. */
const processes = [
  "test/cli/**/*.test.js",
  "test/manager/{children,executors}.test.js",
  "test/instrumentation/{own-sdk,tls}.test.js",
];
const quick = { testTimeout: 60_000, hookTimeout: 60_000 };

const shared = {
  globalSetup: ["test/support/server-binary.js"],
  // Tests run the built package as Node loads it, so that they share its classes with the processes they start.
  // Vitest shows a failure's stack through the source maps in dist/. For the stacks of those processes too, set
  // NODE_OPTIONS=--enable-source-maps. It is not the default, since it makes each of them slower to start.
  server: { deps: { external: [/\/dist\//, /\/fixtures\//] } },
  expect: { requireAssertions: true, poll: { timeout: 30_000, interval: 20 } },
};

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      {
        test: {
          ...shared,
          ...quick,
          name: "unit",
          include: ["test/**/*.test.js"],
          exclude: [...slow.map((name) => `test/${name}/**`), ...processes, "**/node_modules/**"],
        },
      },
      { test: { ...shared, ...quick, name: "processes", include: processes } },
      ...slow.map((name) => ({
        test: {
          ...shared,
          name,
          ...(name === "package" && { globalSetup: [...shared.globalSetup, "test/package/global-setup.js"] }),
          include: [`test/${name}/**/*.test.js`],
          testTimeout: 900_000,
          hookTimeout: 900_000,
        },
      })),
    ],
  },
});
