import { chmodSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { startNats } from "lyceum/testing";
import { beforeEach, expect, onTestFinished, test } from "vitest";
import { scratchFolder, startLyceum, startNode } from "../support/processes.js";

const HANGING = fileURLToPath(new URL("fixtures/hanging.js", import.meta.url));
const TREE = /Worker\/relay +front .*\n└─ Counter\/add +away +mailbox \(offline\)/;

/** A temporary folder of the test's own, so that it sees no other server. */
let env;
beforeEach(() => {
  env = { TMPDIR: scratchFolder() };
  // After the programs have been killed, and before the folder goes.
  onTestFinished(() => expect.poll(serverFolders).toEqual([]));
});

const lyceum = (args, more) => startLyceum(args, { env: { ...env, ...more } }).ended;
const serverFolders = () => readdirSync(env.TMPDIR).filter((name) => name.startsWith("lyceum-nats-"));

async function hang(start, args) {
  const program = start(args, { env });
  await expect.poll(() => program.stdout).toContain("hanging");
  return program;
}

test.each([
  ["lyceum run", startLyceum, ["run", HANGING]],
  ["embedded: true", startNode, [HANGING, "embedded"]],
  ["both", startLyceum, ["run", HANGING, "embedded"]],
])("--attach reaches a program that hangs under %s", async (_, start, args) => {
  await hang(start, args);
  const others = { NATS_TOKEN: "for another server", NATS_CA: "for-another-server.pem" };
  await expect.poll(async () => (await lyceum(["calls", "--attach", "./hanging.js"], others)).stdout).toMatch(TREE);
});

test("--attach lists the programs when it can't choose, and shows no token", async () => {
  const [first, second] = await Promise.all([1, 2].map(() => hang(startNode, [HANGING, "embedded"])));
  const gone = await startNats();
  await gone.stop();
  const runs = await Promise.all([
    lyceum(["ps", "--attach", "hanging.js"]),
    lyceum(["ps", "--attach", "other.js"]),
    lyceum(["ps"], { NATS_URL: gone.url }),
  ]);
  expect(runs.map(({ stderr }) => /Several servers|No running program|add --attach/.exec(stderr)?.[0])).toEqual([
    "Several servers",
    "No running program",
    "add --attach",
  ]);
  const tokens = serverFolders().map((name) => JSON.parse(readFileSync(join(env.TMPDIR, name, "access.json"))).token);
  for (const { code, stderr } of runs) {
    expect(code).toBe(1);
    for (const { child } of [first, second]) expect(stderr).toContain(`${child.pid}  "hanging.js embedded"`);
    for (const token of tokens) expect(stderr).not.toContain(token);
  }
  expect((await lyceum(["ps", "--attach", String(second.child.pid)])).stdout).toContain(`:${second.child.pid} `);
});

test("only its user can read the way in, and a folder that others could have written is not believed", async () => {
  await hang(startNode, [HANGING, "embedded"]);
  const folder = join(env.TMPDIR, serverFolders()[0]);
  expect([folder, join(folder, "access.json")].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o600]);
  chmodSync(folder, 0o777);
  expect((await lyceum(["ps", "--attach", "hanging.js"])).stderr).toContain("No running program");
});
