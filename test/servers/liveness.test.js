import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test, vi } from "vitest";
import { startNode } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { onEachServer } from "../support/servers.js";
import { failure } from "../support/world.js";
import { Blocker } from "./fixtures/blocker.js";

const PROGRAM = fileURLToPath(new URL("fixtures/blocker.js", import.meta.url));
const JETSTREAM = "jetstream { store_dir: $STORE }";

/** A process that hosts the agent "blocker". */
async function startHost(servers, options = {}) {
  const host = startNode([PROGRAM], { env: { HOST_OPTIONS: JSON.stringify({ servers, ...options }) } });
  const printed = (text) => expect.poll(() => host.stdout + host.stderr).toMatch(text);
  await printed("launched");
  return Object.assign(host, { printed });
}

/** What a host's monitor thread answers, or nothing if there is none. */
async function askMonitor(operator, ask) {
  const { message } = await operator.api("STREAM.MSG.GET.LYCEUM_default_REGISTRY", {
    last_by_subj: "lyceum.default.registry.agent.blocker",
  });
  const subject = `lyceum.default.peer.${JSON.parse(atob(message.data)).owner.peer}.monitor`;
  return (await operator.request(subject, JSON.stringify({ ask }), { timeout: 500 }).catch(() => {}))?.json();
}

const launchAgain = (manager) => manager.launch(Blocker, { id: "blocker" });

onEachServer(({ start }) => {
  test("a blocked agent that the server drops keeps its id and its calls, past its lease", async () => {
    const server = await start(`${JETSTREAM}\nmax_payload: 64KB\nmax_pending: 512KB\nwrite_deadline: "200ms"`);
    const limits = { hostLease: 1000, reconnectGrace: 1000 };
    const [host, operator] = await Promise.all([startHost(server.url, { limits }), server.operator()]);
    const [manager, second, third] = await Promise.all([1, 2, 3].map(() => server.connect({ limits })));
    const handles = [manager, second, third].map((each) => each.handle("blocker"));
    await Promise.all(handles.map((handle) => handle.size("")));

    const long = handles[0].block(6000);
    await expect.poll(async () => (await askMonitor(operator, "stalls"))?.blocked?.stack).toMatch(/at sleepFor/);
    const sizes = Promise.all(handles.map((handle) => handle.size(new Uint8Array(4_000_000))));
    await expect.poll(() => server.log).toMatch(/Slow Consumer/);
    await expect.poll(async () => (await askMonitor(operator, "stalls"))?.blocked?.ms).toBeGreaterThan(3000);
    expect((await failure(launchAgain(manager))).code).toBe("ID_TAKEN");

    expect(await long).toBe("woke");
    expect(await sizes).toEqual([4_000_000, 4_000_000, 4_000_000]);
    await host.printed(/event loop was blocked[\s\S]*at sleepFor \(.*blocker\.js:\d+/);
  });

  test("a frozen host loses its calls and ids after its lease, and runs nothing when it wakes", async () => {
    const server = await start();
    const host = await startHost(server.url, { limits: { hostLease: 1500 } });
    const manager = await server.connect();
    const handle = manager.handle("blocker");
    const hanging = failure(handle.hang());
    await host.printed("hanging");

    host.child.kill("SIGSTOP");
    const frozenAt = performance.now();
    const unread = failure(handle.note("too late"));
    expect([(await hanging).code, (await unread).code]).toEqual(["AGENT_LOST", "AGENT_LOST"]);
    expect(performance.now() - frozenAt).toBeGreaterThan(1500);
    expect(await manager.discover({ online: true })).toEqual([]);
    await launchAgain(manager);
    expect(await handle.pid()).toBe(process.pid);

    const before = host.stdout;
    host.child.kill("SIGCONT");
    expect((await host.ended).stdout.slice(before.length)).toBe("ended replaced\n");
  });

  test("a host that is cut off unawares starts no work until it has checked its ids", async () => {
    const server = await start();
    const proxy = await startProxy(server.port);
    onTestFinished(() => proxy.close());
    const host = await startHost(proxy.url, { limits: { hostLease: 1000 } });
    const [manager, operator] = await Promise.all([server.connect(), server.operator()]);
    await expect.poll(() => askMonitor(operator, "alive")).toEqual({ v: 1, alive: true });

    proxy.stall();
    await host.printed("lease ran out");
    await expect.poll(() => manager.handle("blocker").$status()).not.toBe("online");
    const before = host.stdout;
    await manager.discover({ online: true });
    expect(host.stdout).toBe(before);

    proxy.unblock();
    await expect.poll(() => host.stdout.slice(before.length)).toContain("beat");
    expect(await manager.handle("blocker").pid()).toBe(host.child.pid);
  });

  test("past maxBlock the lease is not renewed, and the stack is printed", async () => {
    const server = await start();
    const host = await startHost(server.url, { limits: { hostLease: 800, maxBlock: 800 } });
    const manager = await server.connect();
    expect((await failure(manager.handle("blocker").block(Number.POSITIVE_INFINITY))).code).toBe("AGENT_LOST");
    await launchAgain(manager);
    await host.printed(/past limits\.maxBlock[\s\S]*at sleepFor/);
  });

  test.each([
    ["with monitor: false", JETSTREAM, { monitor: false }, undefined],
    ["that is refused a second connection", `${JETSTREAM}\nmax_connections: 2`, {}, "has no lease"],
  ])("a host %s is alive while it is connected", async (_, config, options, warning) => {
    const server = await start(config);
    const manager = await server.connect({ monitor: false });
    const host = await startHost(server.url, { ...options, limits: { hostLease: 300 } });
    if (warning) await host.printed(warning);
    host.child.kill("SIGSTOP");
    // Each try waits a quarter of a second for a ping, so together they outlast any lease.
    for (let tries = 0; tries < 6; tries++) expect((await failure(launchAgain(manager))).code).toBe("ID_TAKEN");
    host.child.kill("SIGKILL");
    await host.ended;
    await expect.poll(() => manager.handle("blocker").$status()).not.toBe("online");
  });

  test("more hosts than the account has consumers are judged by their leases", async () => {
    const account = "accounts { A { jetstream { max_consumers: 1 }, users: [{ user: a }] } }\nno_auth_user: a";
    const server = await start(`${JETSTREAM}\n${account}`);
    const manager = await server.connect();
    await manager.launch(Blocker);
    const host = await startHost(server.url, { limits: { hostLease: 1500 } });
    const blocked = manager.handle("blocker").block(1500);
    await host.printed("blocking");
    expect((await failure(launchAgain(manager))).code).toBe("ID_TAKEN");
    expect(await blocked).toBe("woke");

    const unmonitored = await server.connect({ monitor: false });
    expect((await failure(unmonitored.launch(Blocker))).message).toMatch(/max_consumers/);
  });

  test.each([3_600_000, -3_600_000])("a deadline in the mailbox holds when clocks differ by %i ms", async (skew) => {
    const manager = await (await start()).connect();
    const handle = await manager.register(Blocker, { id: "blocker" });
    const now = Date.now;
    const clock = vi.spyOn(Date, "now").mockImplementation(() => now() + skew);
    onTestFinished(() => clock.mockRestore());
    await handle.$with({ timeout: 500 }).$send("remember", "overdue");
    await handle.$with({ timeout: 600_000 }).$send("remember", "in time");
    const sentAt = performance.now();

    // Now the agent's clock is wrong, the other way.
    clock.mockImplementation(() => now() - 2 * skew);
    await expect.poll(() => performance.now() - sentAt).toBeGreaterThan(1000);
    await launchAgain(manager);
    expect(await handle.remember("last")).toEqual(["in time", "last"]);
  });

  test.each(["thread", "process"])(
    "restart.blockedFor replaces a blocked %s, and gives its stack",
    async (executor) => {
      const manager = await (await start()).connect({ limits: { reconnectGrace: 500 } });
      const handle = await manager.launch(Blocker, { executor, restart: { blockedFor: 1500, max: 1 } });
      expect(await handle.block(300)).toBe("woke");
      expect((await failure(handle.spin())).code).toBe("AGENT_LOST");
      expect(await handle.size("abc")).toBe(3);

      void handle.block(Number.POSITIVE_INFINITY).catch(() => {});
      const [{ reason, error }] = await manager.wait([handle]);
      expect(reason).toBe("lost");
      expect(error.message).toMatch(/blocked its event loop for 1500 ms[\s\S]*at sleepFor \(.*blocker\.js:\d+/);
    },
  );

  test("idle traffic is one renewal at a time for any number of agents, also under fake timers", async () => {
    const server = await start();
    const [manager, operator] = await Promise.all([server.connect({ limits: { hostLease: 1200 } }), server.operator()]);
    await Promise.all([launchAgain(manager), ...Array.from({ length: 50 }, () => manager.launch(Blocker))]);
    await expect.poll(() => askMonitor(operator, "alive")).toBeDefined();
    const since = Date.now();
    vi.useFakeTimers();
    onTestFinished(() => vi.useRealTimers());
    vi.advanceTimersByTime(3_600_000);
    const subjects = new Set();
    for await (const { subject } of operator.subscribe("lyceum.>", { max: 8 })) subjects.add(subject);
    vi.useRealTimers();
    expect([...subjects]).toEqual([expect.stringMatching(/^lyceum\.default\.registry\.host\.\w+$/)]);
    expect((await askMonitor(operator, "stalls")).stalls.filter(({ at, ms }) => at > since && ms > 1000)).toEqual([]);
  });
});
