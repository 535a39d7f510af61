import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import fc from "fast-check";
import { expect, test } from "vitest";
import { acceptSetup } from "../../dist/src/telemetry/setup/host-policy.js";
import { scratchFolder } from "../support/processes.js";

const NOTHING = { endpoints: [], folders: [], modules: [] };

// This only judges data: nothing is opened, and nothing is sent.
function accepted(destination, policy) {
  const { setup, refusals } = acceptSetup({ version: 1, destinations: [destination] }, { ...NOTHING, ...policy });
  expect(setup.destinations.length + refusals.length).toBe(1);
  return setup.destinations[0];
}

test.each([
  ["https://otlp.example/team/v1/logs", true],
  ["https://otlp.example/teams/v1/logs", false],
  ["https://otlp.example/team/../other", false],
  ["https://otlp.example/team/..%2Fother", false],
  ["https://otlp.example:8443/team/v1/logs", false],
  ["http://otlp.example/team/v1/logs", false],
  ["https://otlp.example@other.example/team/v1/logs", false],
])("the endpoint %s is accepted: %s", (url, expected) => {
  const destination = { kind: "otlp", signal: "logs", protocol: "http/json", url };
  expect(accepted(destination, { endpoints: ["https://otlp.example/team"] }) !== undefined).toBe(expected);
  expect(accepted(destination)).toBeUndefined();
});

test("files and log folders must really lie in an allowed folder", () => {
  const root = scratchFolder();
  const logs = join(root, "logs");
  mkdirSync(logs);
  symlinkSync(root, join(logs, "out"));
  symlinkSync(join(root, "absent.log"), join(logs, "dangling.log"));
  const file = (path) => accepted({ kind: "file", path }, { folders: [logs] });
  const logFolder = (folder, run) => accepted({ kind: "pool", folder, run }, { folders: [logs] });
  expect(file(join(logs, "new", "a.log"))).toBeDefined();
  expect(logFolder(logs, "run-1")).toBeDefined();
  for (const rest of ["/../a.log", "-2/a.log", "/out/a.log", "/dangling.log", "/agents.js"]) {
    expect(file(logs + rest), rest).toBeUndefined();
  }
  for (const run of ["..", "../up", "out", ""]) expect(logFolder(logs, run), run).toBeUndefined();
});

test("a module is loaded from where the host says, never from where the peer does", () => {
  const own = join(scratchFolder(), "audit.js");
  const offered = { kind: "module", name: own, url: "data:text/javascript,export default {}" };
  expect(accepted(offered, { modules: [own] }).url).toBe(pathToFileURL(own).href);
  expect(accepted({ ...offered, name: "other" }, { modules: [own] })).toBeUndefined();
});

test("a malformed set-up is refused, not thrown", () => {
  const kind = fc.constantFrom("otlp", "file", "pool", "module");
  const junk = fc.jsonValue({ maxDepth: 1 });
  const destination = fc.oneof(junk, fc.record({ kind, url: junk, path: junk, folder: junk, run: junk, name: junk }));
  const setup = fc.oneof(
    junk,
    fc.record({ version: fc.constant(1), capture: junk, destinations: fc.array(destination) }),
  );
  fc.assert(
    fc.property(setup, (offered) => void expect(acceptSetup(offered, NOTHING).setup.destinations).toEqual([])),
    { seed: 1 },
  );
});
