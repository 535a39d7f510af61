// The faults that take many seconds, or change the servers. Only this release keeps its promises under them.
import { setTimeout as sleep } from "node:timers/promises";
import { until } from "./lifetime.js";

/** Longer than the server waits for a client that does not read (10 s), and than the hosts' lease. */
const LONG_BLOCK = 13_000;
/** Channels stop sending at 4 MiB each, which the sockets can hold. One-way JSON calls have no such bound. */
const JSON_CALL = JSON.stringify({ action: "read", args: ["x".repeat(500_000)] });
const JSON_CALLS = 40;
const MIRROR_BYTES = 4 * 2 ** 20;

const slowConsumers = async (servers) =>
  (await Promise.all(servers.map((server) => server.ask("varz")))).reduce((sum, each) => sum + each.slow_consumers, 0);

/** Launches until the id is free. For a silent owner that takes its lease, since the server's pings take minutes. */
const takeOver = (host) => until("the id of a vanished host", () => sleep(250).then(() => host.ask("launch", 0)));

/** As in `faults.js`. */
export const LONG_FAULTS = {
  /** The machine vanishes: its connections stay open, and nothing passes. It may be back later, with what it had sent. */
  "black-hole agent": {
    parts: ["owner", "standby"],
    async inject({ owner, standby, random, record }) {
      owner.network("stall");
      const began = performance.now();
      await takeOver(standby);
      record("tookOver", { after: performance.now() - began });
      await sleep(random.between(0, 500));
      if (random.chance(0.5)) owner.network("cut");
      owner.network("unblock");
    },
  },

  /** So much arrives meanwhile that the server drops the connection. A rival keeps trying for the id. */
  "block agent": {
    parts: ["owner", "standby", "server"],
    async inject({ owner, standby, callers, servers, operator, record }) {
      const before = await slowConsumers(servers);
      let blocked = true;
      await owner.ask("blockSoon", LONG_BLOCK);
      const block = owner.ask("hosts").finally(() => (blocked = false));
      await Promise.all(callers.map((caller) => caller.ask("flood")));
      for (let left = JSON_CALLS; left > 0; left--) operator.publish("lyceum.default.call.ledger", JSON_CALL);
      while (blocked) await Promise.all([standby.ask("launch", 0), Promise.race([block, sleep(500)])]);
      await block;
      record("unblocked", { dropped: (await slowConsumers(servers)) > before });
    },
  },

  /**
   * The owner and its node lose the other two nodes, with the routes closed or only silent. Callers of that node still
   * reach the owner, while a rival on the other side takes its id.
   */
  partition: {
    parts: ["owner", "standby", "server"],
    async inject({ owner, standby, servers, random, record }) {
      const address = await owner.ask("server");
      const index = owner.proxies.findIndex(({ url }) => url.endsWith(address));
      const crossing = [standby.proxies[index], ...owner.proxies.toSpliced(index, 1)];
      const began = performance.now();
      for (const proxy of crossing) proxy.block();
      servers[index].routes("stall");
      await sleep(random.between(0, 200));
      if (random.chance(0.5)) servers[index].routes("block");
      await takeOver(standby);
      record("tookOver", { after: performance.now() - began });
      await sleep(random.between(500, 2000));
      servers[index].routes("unblock");
      for (const proxy of crossing) proxy.unblock();
      await Promise.all(servers.map((server) => server.untilHealthy()));
    },
  },

  /** An operator's backup. It stays from then on, and keeps the messages that its origin has deleted. */
  "add mirrors": {
    parts: ["server"],
    async inject({ operator }) {
      for (const [index, origin] of ["MAIL", "REGISTRY", "TASKS"].entries()) {
        const name = `BACKUP_${index}`;
        const mirror = { name: `LYCEUM_default_${origin}` };
        await operator.ask(`STREAM.DELETE.${name}`);
        const created = async () =>
          (await operator.ask(`STREAM.CREATE.${name}`, { name, mirror, max_bytes: MIRROR_BYTES }))?.config;
        await until(`a mirror of ${origin}`, created);
      }
    },
  },

  /** Mail for an agent that never runs takes all the room that mail can get. Terminating that agent frees it. */
  "fill store": {
    parts: ["owner", "standby", "caller", "server"],
    async inject({ caller, record }) {
      record("filled", await caller.ask("fill"));
      await until("a call with state on a full store", () => caller.ask("works"));
      await sleep(500);
      await caller.ask("empty");
    },
  },
};
