import { readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, test } from "vitest";
import { isRunning, scratchFolder, startLyceum } from "../support/processes.js";

const traced = fileURLToPath(new URL("fixtures/traced.js", import.meta.url));
const posix = process.platform !== "win32";
const lyceumRun = (args, options) => startLyceum(["run", ...args], options);
const firstLine = (text) => JSON.parse(text.split("\n")[0]);

async function started(ending, options) {
  const run = lyceumRun([traced, ending], options);
  await expect.poll(() => run.stdout).toContain("\n");
  return run;
}

test("the program gets a server and its own arguments, and its timeline follows its output", async () => {
  const args = ["--help", "--json", "two words"];
  const { code, stdout, stderr } = await lyceumRun(["--log-level", "debug", traced, "return", ...args]).ended;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(firstLine(stdout)).toMatchObject({ args, level: "debug" });
  expect(stdout).toMatch(/\n\n.*the work/s);
});

test("--json keeps stdout for the traces, whatever the user's OTEL_ variables say", async () => {
  const env = {
    OTEL_SDK_DISABLED: "true",
    OTEL_TRACES_SAMPLER: "always_off",
    OTEL_EXPORTER_OTLP_TRACES_PROTOCOL: "grpc",
  };
  const { code, stdout, stderr } = await lyceumRun(["--json", traced, "exit"], { env }).ended;
  expect(code).toBe(7);
  expect(JSON.parse(stdout)).toMatchObject({
    version: 1,
    exitCode: 7,
    signal: null,
    traces: [{ name: "the work", processes: [{ service: "traced", pid: firstLine(stderr).pid }] }],
  });
});

test("a program that throws still has its timeline printed", async () => {
  const { code, stdout, stderr } = await lyceumRun([traced, "throw"]).ended;
  expect(code).toBe(1);
  expect(stderr).toContain("out of luck");
  expect(stdout).toContain("the work");
});

test.each(["orderly", "abrupt"])(
  "a program with its own server and SDK is seen once and whole (%s end)",
  async (end) => {
    const program = fileURLToPath(new URL("fixtures/self-sufficient.js", import.meta.url));
    const { code, stdout, stderr } = await lyceumRun(["--json", program, end]).ended;
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    expect(JSON.parse(stdout).traces.filter(({ name }) => name === "Counter/add")).toMatchObject([
      {
        processes: [{ service: "shop" }, { service: "shop" }],
        spans: [
          { kind: "client", status: "ok" },
          { kind: "server", status: "ok" },
        ],
        logs: [{ message: "adding" }],
      },
    ]);
  },
);

test("--view serves the traces after the program has ended", async () => {
  const run = lyceumRun(["--view", traced, "exit"]);
  await expect.poll(() => run.stderr).toContain("until you press Ctrl-C");
  expect(await (await fetch(/http:\S+/.exec(run.stderr)[0])).text()).toMatch(/<!doctype html>/i);
  run.child.kill("SIGINT");
  expect((await run.ended).code).toBe(posix ? 7 : null);
});

describe.runIf(posix)("signals", () => {
  test("one is passed on, and the server and collector outlast the program's clean-up", async () => {
    const run = await started("handle");
    run.child.kill("SIGTERM");
    expect(await run.ended).toMatchObject({ code: 5, stdout: expect.stringContaining("the clean-up") });
  });

  test("a program ended by one gives the shell's code for it", async () => {
    const run = await started("wait");
    run.child.kill("SIGINT");
    expect(await run.ended).toMatchObject({
      code: 130,
      stderr: expect.stringMatching(/^lyceum: the program was ended by SIGINT\.\n.*--log-level debug/),
    });
  });

  test("killing the command ends the server, and a program that is stuck in a loop", async () => {
    const temporary = scratchFolder();
    const run = await started("spin", { env: { TMPDIR: temporary } });
    run.child.kill("SIGKILL");
    await expect.poll(() => isRunning(firstLine(run.stdout).pid)).toBe(false);
    await expect.poll(() => readdirSync(temporary)).toEqual([]);
  });
});

describe("TypeScript", () => {
  test("runs through the project's tsx", async () => {
    const cwd = scratchFolder({ "app.mts": "enum Answer { Right = 42 }\nconsole.log(Answer.Right);" });
    symlinkSync(fileURLToPath(new URL("../../node_modules", import.meta.url)), join(cwd, "node_modules"), "junction");
    expect(await lyceumRun(["app.mts"], { cwd }).ended).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^42/),
    });
  });

  test("without a loader, runs where Node can and is explained where it can't", async () => {
    const cwd = scratchFolder({ "app.mts": "const answer: number = 42;\nconsole.log(answer);" });
    expect(await lyceumRun(["app.mts"], { cwd, env: { NODE_PATH: "" } }).ended).toMatchObject(
      process.versions.node.startsWith("20.")
        ? { code: 1, stderr: expect.stringMatching(/can't run TypeScript.*npm install --save-dev tsx/) }
        : { code: 0, stdout: expect.stringMatching(/^42/) },
    );
  });
});

test.each([
  [[], "Name the program to run"],
  [["missing.js"], "There is no program at"],
  [["--log-level", "loud", "app.js"], "--log-level must be debug, info, warn or error"],
  [["--colour", "app.js"], "Unknown option '--colour'"],
])("%j is refused", async (args, message) => {
  expect(await lyceumRun(args).ended).toMatchObject({ code: 2, stdout: "", stderr: expect.stringContaining(message) });
});
