// Plants each fault in real processes, and checks what the doctor says first. Each test has a namespace of its own.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { connect as connectTcp, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { connect, diagnose } from "lyceum";
import { startNats } from "lyceum/testing";
import { afterAll, beforeAll, describe, test, vi } from "vitest";
import { CLI } from "../support/world.js";
import { Bank } from "./fixtures/patients.js";

const PATIENTS = fileURLToPath(new URL("fixtures/patients.js", import.meta.url));
const HOST = fileURLToPath(new URL("fixtures/patient-host.js", import.meta.url));
const SHOP = { shop: {}, payments: {}, bank: {} };
const TRACE_ID = /^[0-9a-f]{32}$/;
const PATIENCE = 45_000;

vi.setConfig({ maxConcurrency: 3 });

let server;
let count = 0;
beforeAll(async () => {
  server = await startNats();
});
afterAll(() => server.stop());

/** A test with a namespace, a manager, and ways to start processes and traffic that end with it. */
function scenario(name, body, options = {}) {
  test.concurrent(name, async ({ expect, onTestFinished }) => {
    const namespace = `doctor${++count}`;
    const env = { ...process.env, NATS_URL: server.url, NATS_TOKEN: server.token, LYCEUM_NAMESPACE: namespace };
    const manager = await connect({ ...server.options, namespace, ...options });
    onTestFinished(() => manager.close());

    const node = (args, more) => {
      const child = spawn(process.execPath, args, { env: { ...env, ...more }, stdio: ["ignore", "pipe", "pipe"] });
      const run = { child, stdout: "", stderr: "", exited: once(child, "close").then(([code]) => code) };
      for (const name of ["stdout", "stderr"]) child[name].on("data", (text) => (run[name] += text));
      run.printed = async (text) => {
        const output = () => run.stdout + run.stderr;
        for (const end = Date.now() + 2 * PATIENCE; !output().match(text) && Date.now() < end; ) await sleep(50);
        expect(output()).toMatch(text);
      };
      onTestFinished(() => void child.kill("SIGKILL"));
      return run;
    };
    const host = async (agents, { env: more, ...plan } = {}) => {
      const run = node([HOST], { PLAN: JSON.stringify({ agents, options, ...plan }), ...more });
      await run.printed("launched");
      return run;
    };
    const every = (ms, call) => {
      let number = 0;
      const timer = setInterval(() => call(number++).catch(() => {}), ms);
      onTestFinished(() => clearInterval(timer));
    };
    const finds = async (wanted) => {
      const isWanted = (first) => first?.kind === wanted.kind && wanted.message.test(first.message);
      // Not expect.poll, which works out a diff at every miss.
      let { findings } = await diagnose(manager);
      for (const end = Date.now() + PATIENCE; !isWanted(findings[0]) && Date.now() < end; ) {
        ({ findings } = await sleep(1000).then(() => diagnose(manager)));
      }
      const first = { ...wanted, message: expect.stringMatching(wanted.message) };
      expect(findings[0], JSON.stringify(findings)).toMatchObject(first);
      return findings;
    };
    const shop = manager.handle("shop");
    await body({ expect, onTestFinished, manager, shop, node, host, every, finds });
  });
}

async function listening(listener, onTestFinished) {
  await once(listener.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void listener.close());
  return listener.address().port;
}

const failure = (promise) => promise.catch((error) => error);

// It runs alone, since on a small machine the other tests would make it slow in truth.
describe("a healthy system", () => {
  scenario("has no finding, with traffic, a long stream, a waiting task and a restart", async (world) => {
    const { expect, manager, shop, node, host, every } = world;
    const [, first, second] = await Promise.all([
      host({ shop: {}, bank: {} }),
      host({ payments: {} }),
      host({}, { later: { payments: {} } }),
    ]);
    const bank = manager.handle("bank");
    await bank.approve();
    const stream = await bank.rates();
    await shop.order();
    every(50, () => shop.order());
    // A call that is no stream would count as stuck after 100 of these.
    let items = 0;
    for await (const _ of stream) {
      if (++items % 20 === 0) expect(JSON.stringify(await diagnose(manager))).toBe('{"version":1,"findings":[]}');
      if (items === 20) first.child.kill("SIGTERM");
      if (items === 20) await first.printed("closed");
      if (items === 20) second.child.kill("SIGUSR2");
      if (items === 140) break;
    }
    const doctor = node([CLI, "doctor"]);
    expect(await doctor.exited).toBe(0);
    expect(doctor.stdout).toMatch(/^✓ Nothing is wrong\. 3 agents run[\s\S]*ACTION +CALLS\/S[\s\S]*Bank\/transfer +\d/);
  });
});

describe.concurrent("the first finding names", () => {
  scenario("a promise that never settles, and the calls that it holds up", async ({ expect, shop, host, finds }) => {
    await host(SHOP);
    for (let calls = 0; calls < 5; calls++) await shop.order();
    for (let calls = 0; calls < 3; calls++) void failure(shop.order("never"));
    const message = /Bank\/transfer of "bank" is stuck in 3 calls.*promise.*holds up 6 calls, of Shop\/order/;
    expect(await finds({ kind: "stuck", severity: "error", agent: "bank", action: "transfer", message })).toHaveLength(
      1,
    );
  });

  scenario("an action that became slow, with a trace", async (world) => {
    const { expect, onTestFinished, shop, host, every, finds } = world;
    const backend = createHttpServer((request, response) => request.resume().on("end", () => response.end()));
    const env = { OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${await listening(backend, onTestFinished)}` };
    await host(SHOP, { telemetry: true, env });
    for (let calls = 0; calls < 40; calls++) await shop.order("wait", 5);
    every(200, () => shop.order("wait", 600));
    const message = /Bank\/transfer of "bank" became slow .* took [\d.]+ ms before, and takes \d+ ms now/;
    const traceId = expect.stringMatching(TRACE_ID);
    expect(await finds({ kind: "slow", agent: "bank", action: "transfer", message, traceId })).toHaveLength(1);
  });

  scenario("an action that is slow once in a hundred calls", async ({ shop, host, every, finds }) => {
    await host(SHOP);
    every(25, (number) => (number % 100 === 10 ? shop.order("wait", 800) : shop.order()));
    await finds({ kind: "slow", agent: "bank", action: "transfer", message: /once in \d+ calls.*99th percentile/ });
  });

  scenario("a slow link as transit", async ({ onTestFinished, shop, host, finds }) => {
    const proxy = createServer({ noDelay: true }, (near) => {
      const far = connectTcp({ host: "127.0.0.1", port: new URL(server.url).port, noDelay: true });
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        from.on("data", (data) => setTimeout(() => to.write(data), 60));
        from.on("error", () => {}).on("close", () => to.destroy());
      }
    });
    const env = { NATS_URL: `127.0.0.1:${await listening(proxy, onTestFinished)}` };
    await Promise.all([host({ shop: {}, payments: {} }), host({ bank: {} }, { env })]);
    await shop.order();
    const message = /\d+ ms in transit.*not that host's event loop/;
    await finds({ kind: "slow-link", agent: "bank", action: "transfer", message });
  });

  scenario("a growing queue and its bound", async ({ expect, shop, host, every, finds }) => {
    await host({ ...SHOP, bank: { maxConcurrency: 1 } });
    every(100, () => shop.order("wait", 300));
    const message = /\d+ calls wait in the queue of "bank", up from \d+.*maxConcurrency: 1.*of Shop\/order/;
    expect(await finds({ kind: "queue", severity: "error", agent: "bank", action: "transfer", message })).toHaveLength(
      1,
    );
  });

  scenario(
    "a filling mailbox",
    async ({ manager, finds }) => {
      const bank = await manager.register(Bank, { id: "bank" });
      for (let calls = 0; calls < 16; calls++) await bank.$send("transfer");
      await finds({
        kind: "mailbox",
        agent: "bank",
        action: "transfer",
        message: /16 of at most 20 \(limits.maxMailbox/,
      });
    },
    { limits: { maxMailbox: 20 } },
  );

  scenario(
    "a filling store",
    async ({ manager, finds }) => {
      const bank = await manager.register(Bank, { id: "bank" });
      for (let calls = 0; calls < 17; calls++) await bank.$send("transfer", new Uint8Array(50_000));
      const message = /_MAIL is 9\d% full.*17 messages.*streams.maxBytes.mail/;
      await finds({ kind: "store", severity: "error", agent: "bank", message });
    },
    { streams: { maxBytes: { mail: 2 ** 20 } } },
  );

  scenario("an offline agent, also from the command", async ({ expect, manager, shop, node, host, finds }) => {
    await host(SHOP);
    await manager.handle("bank").$shutdown();
    for (let calls = 0; calls < 4; calls++) void failure(shop.order());
    const message =
      /^4 calls wait for "bank", which has been offline for .* \(shutdown\)\. They hold up Shop\/order\.$/;
    await finds({ kind: "offline", severity: "error", agent: "bank", action: "transfer", message });

    const [json, watching] = [node([CLI, "doctor", "--json"]), node([CLI, "doctor", "--watch"])];
    expect(await json.exited).toBe(1);
    expect(JSON.parse(json.stdout)).toMatchObject({ version: 1, findings: [{ kind: "offline", agent: "bank" }] });
    await watching.printed(/(✗ 4 calls wait for "bank".*\n {2}Launch it[\s\S]*){2}/);
    watching.child.kill("SIGINT");
    expect(await watching.exited).toBe(1);
  });

  scenario("a lost agent, and then its restart", async ({ shop, host, finds }) => {
    const [, bank] = await Promise.all([host({ shop: {}, payments: {} }), host({ bank: {} })]);
    bank.child.kill("SIGKILL");
    await bank.exited;
    void failure(shop.order());
    const message = new RegExp(`process ${bank.child.pid} on .* died.*1 call waits for it.*of Shop/order`);
    await finds({ kind: "lost", severity: "error", agent: "bank", action: "transfer", message });
    await host({ bank: {} });
    await finds({ kind: "crash", agent: "bank", message: /process died.*1 restart, and runs again/ });
  });

  scenario("a deadlock", async ({ expect, shop, host, finds }) => {
    await host({ ...SHOP, shop: { maxConcurrency: 1 } });
    await failure(shop.order("call back"));
    const message = /deadlock.*Shop\/order \("shop"\) → Payments\/charge .* → Shop\/audit/;
    expect(await finds({ kind: "deadlock", severity: "error", agent: "shop", action: "audit", message })).toHaveLength(
      1,
    );
  });

  scenario("a throw deep in a chain, with its line and rate", async ({ expect, shop, host, finds }) => {
    await host(SHOP);
    for (let calls = 0; calls < 20; calls++) await failure(shop.order(calls % 4 === 0 ? "decline" : "none"));
    const message =
      /25% .*decline \(patients\.js:\d+\): RangeError: Card declined\. That fails Payments\/charge and Shop/;
    expect(
      await finds({ kind: "failing", severity: "error", agent: "bank", action: "transfer", message }),
    ).toHaveLength(1);
  });

  scenario("an uncaught error, as AGENT_LOST does", async ({ expect, manager, host, finds }) => {
    await host({ bank: { executor: "thread", restart: {} } });
    const error = await failure(manager.handle("bank").transfer("uncaught"));
    expect(error).toMatchObject({ code: "AGENT_LOST", message: expect.stringContaining("Ledger is corrupt") });
    const message = /Ledger is corrupt.*patients\.js:\d+.*1 restart, and runs again/;
    await finds({ kind: "crash", severity: "error", agent: "bank", message });
  });

  scenario("an uncaught error under lyceum serve", async ({ manager, node, finds }) => {
    await node([CLI, "serve", PATIENTS, "--agent", "Bank", "--id", "bank"]).printed("Serving");
    void failure(manager.handle("bank").transfer("uncaught"));
    await finds({ kind: "crash", severity: "error", agent: "bank", message: /Ledger is corrupt.*patients\.js:\d+/ });
  });

  scenario("a lack of memory", async ({ manager, host, finds }) => {
    await host({ bank: { executor: "process" } }, { env: { NODE_OPTIONS: "--max-old-space-size=48" } });
    void failure(manager.handle("bank").transfer("leak"));
    await finds({ kind: "crash", severity: "error", agent: "bank", message: /out of memory/ });
  });

  scenario(
    "a crash loop of kills, and then the parked call",
    async ({ expect, manager, host, finds }) => {
      await host({ bank: { executor: "process", restart: { backoff: 10 } } });
      await failure(manager.handle("bank").$with({ durable: true }).transfer("kill"));
      const findings = await finds({ kind: "crash", agent: "bank", message: /crash loop.*SIGKILL.*3 restarts/ });
      expect(findings[1]).toMatchObject({
        kind: "parked",
        agent: "bank",
        message: expect.stringMatching(/1 parked call/),
      });
    },
    { limits: { durableTries: 3 } },
  );

  scenario("the code that blocks a loop, as the warning does", async ({ expect, manager, shop, host, finds }) => {
    const running = await host({ ...SHOP, reports: {} });
    const blocking = manager.handle("reports").rebuild(9000);
    void failure(shop.order());
    const message = /^"reports" has been blocking its process for .*, in spin \(patients\.js:\d+\).*delays "/;
    expect(
      await finds({ kind: "blocked", severity: "error", agent: "reports", action: "rebuild", message }),
    ).toHaveLength(1);
    await blocking;
    await running.printed(/warn \[reports\]: The event loop was blocked.*Reports\/rebuild.*at spin/);
  });

  scenario("the code in which a long block goes on, and not that in which it began", async (world) => {
    const running = await world.host({ reports: {} });
    await world.manager.handle("reports").warmUpAndRebuild();
    await running.printed(/The event loop was blocked.*at spin/);
  });

  scenario("a neighbour that blocks now and then, and not its victims", async (world) => {
    const { expect, manager, shop, host, every, finds } = world;
    await host({ ...SHOP, reports: {} });
    every(50, () => shop.order("wait", 10));
    for (let blocks = 0; blocks < 3; blocks++)
      await manager
        .handle("reports")
        .rebuild(700)
        .then(() => sleep(500));
    const message = /^"reports" blocked its process for .*, \d times, in spin \(patients\.js:\d+\)/;
    expect(await finds({ kind: "blocked", agent: "reports", action: "rebuild", message })).toHaveLength(1);
  });

  scenario("a skewed clock", async ({ host, finds }) => {
    await host({ bank: {} }, { clockAhead: -90_000 });
    await finds({ kind: "clock", severity: "warning", agent: "bank", message: /(89|9[01]) s behind/ });
  });

  scenario("telemetry that is dropped", async ({ onTestFinished, shop, host, every, finds }) => {
    const backend = createHttpServer((request, response) =>
      request.resume().on("end", () => response.writeHead(400).end()),
    );
    const endpoint = `http://127.0.0.1:${await listening(backend, onTestFinished)}`;
    await host(SHOP, {
      telemetry: true,
      env: { OTEL_EXPORTER_OTLP_ENDPOINT: endpoint, OTEL_BSP_SCHEDULE_DELAY: "100" },
    });
    every(200, () => shop.order());
    await finds({
      kind: "telemetry",
      agent: "shop",
      message: /dropped telemetry for .*127\.0\.0\.1.* \d+ spans?.*400/,
    });
  });
});

describe.concurrent("elsewhere", () => {
  scenario("a timeout names the call at the end of its chain", async ({ expect, shop, host }) => {
    await host(SHOP);
    await shop.order();
    // A starved host may not answer before the deadline, and then the message says less.
    await expect
      .poll(async () => (await failure(shop.$with({ timeout: 2000 }).order("never"))).message, { timeout: PATIENCE })
      .toMatch(/timed out.*At the end of its chain, the call to "transfer" of agent "bank" was running\./);
  });

  scenario("lyceum run says why a program hangs, and again when it is interrupted", async ({ node }) => {
    const run = node([
      CLI,
      "run",
      fileURLToPath(new URL("../../examples/diagnosing/shop.js", import.meta.url)),
      "hung",
    ]);
    await run.printed(/still running, and the doctor finds this:\n✗ 1 call waits for "payments"/);
    run.child.kill("SIGINT");
    await run.exited;
    await run.printed(/interrupted, the doctor had found this:\n✗ 1 call waits for "payments"/);
  });
});
