import { createRequire } from "node:module";
import * as imported from "lyceum";
import { expect, test } from "vitest";

const required = createRequire(import.meta.url)("../../dist/cjs/src/wire/errors.js");

test("instanceof knows the errors of another copy of the package, and no others", () => {
  class Special extends imported.LyceumError {}
  const [own, remote] = [new required.LyceumError("CLOSED", ""), new required.RemoteError()];
  const classesOf = (value) => [imported.LyceumError, imported.RemoteError, Special].filter((C) => value instanceof C);
  expect(required.LyceumError).not.toBe(imported.LyceumError);
  expect(classesOf(own)).toEqual([imported.LyceumError]);
  expect(classesOf(remote)).toEqual([imported.RemoteError]);
  expect(classesOf(new Special("CLOSED", ""))).toEqual([imported.LyceumError, Special]);
  expect([null, "text", { name: "LyceumError" }, new Error()].flatMap(classesOf)).toEqual([]);
});
