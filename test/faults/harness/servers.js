// The nats-servers of a run: one, or a cluster of three.
import { spawn } from "node:child_process";
import { randomBytes, randomInt } from "node:crypto";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { startProxy } from "../../support/proxy.js";
import { adopt, end, until } from "./lifetime.js";

const HOST = "127.0.0.1";
const CLUSTER_CONFIG = fileURLToPath(new URL("../fixtures/node.conf", import.meta.url));
const SINGLE_CONFIG = fileURLToPath(new URL("../fixtures/single.conf", import.meta.url));
const given = new Set();

/** A free port below those that the system hands out, so that it is still free when its server restarts. */
export async function steadyPort() {
  for (;;) {
    // Test files that run side by side each have their own range.
    const port = 12_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 5) * 4000 + randomInt(4000);
    if (given.has(port)) continue;
    given.add(port);
    const probe = createServer().listen(port, HOST);
    const free = await once(probe, "listening").catch(() => false);
    if (free) return once(probe.close(), "close").then(() => port);
  }
}

/** One nats-server that can be killed and started again with its ports and its data. */
class Server {
  /** The proxies of the routes between it and the other nodes, in both directions. */
  proxies = [];

  constructor(name, port, monitor, peers, launch) {
    Object.assign(this, { name, port, monitor, peers, launch });
  }

  async start() {
    this.child = this.launch();
    await this.untilHealthy();
  }

  async untilHealthy() {
    await until(`${this.name} to be healthy`, async () => (await this.ask("healthz"))?.status === "ok");
    const peers = async () => new Set((await this.ask("routez"))?.routes?.map((route) => route.remote_name)).size;
    await until(`${this.name} to reach its peers`, async () => (await peers()) === this.peers);
  }

  kill() {
    return end(this.child);
  }

  /** Does `block`, `stall` or `unblock` to all its routes. */
  routes(change) {
    for (const proxy of this.proxies) proxy[change]();
  }

  /** The answer of a monitoring endpoint, or nothing while the server is down. */
  ask(path) {
    return fetch(`http://${HOST}:${this.monitor}/${path}`, { signal: AbortSignal.timeout(10_000) })
      .then((response) => response.json())
      .catch(() => undefined);
  }
}

/** One server, or three with the shipped cluster configuration, each with `storage` bytes. They are not started yet. */
export async function prepareServers({ binary, nodes, folder, storage = 2 ** 26 }) {
  const [token, password] = [0, 1].map(() => `p${randomBytes(12).toString("hex")}`);
  const names = Array.from({ length: nodes }, (_, index) => `n${index + 1}`);
  const peers = await Promise.all(names.map(steadyPort));
  const links = [];
  for (const from of names.keys()) {
    for (const to of names.keys()) if (from !== to) links.push({ from, to, proxy: await startProxy(peers[to]) });
  }
  const routePort = (from, to) => links.find((link) => link.from === from && link.to === to)?.proxy.port ?? peers[to];
  // Nodes tell each other where to find them. That must not be a way around the proxies.
  const closed = nodes > 1 && (await startProxy(peers[0]));
  if (closed) closed.block();
  const args = closed ? ["-c", CLUSTER_CONFIG, "--cluster_advertise", `${HOST}:${closed.port}`] : ["-c", SINGLE_CONFIG];
  const servers = [];
  for (const [index, name] of names.entries()) {
    const [port, monitor, store] = [await steadyPort(), await steadyPort(), join(folder, name)];
    const variables = {
      NODE_NAME: name,
      NODE_STORE: store,
      NODE_CLIENTS: `${HOST}:${port}`,
      NODE_PEERS: `${HOST}:${peers[index]}`,
      NODE_MONITOR: `${HOST}:${monitor}`,
      ROUTES: names.map((_, to) => `nats://route:${password}@${HOST}:${routePort(index, to)}`),
      ROUTE_PASSWORD: password,
      CLIENT_TOKEN: token,
      // An account counts each replica.
      STORAGE: storage * nodes,
    };
    const env = Object.fromEntries(Object.entries(variables).map(([key, value]) => [key, JSON.stringify(value)]));
    const launch = () => {
      const log = openSync(join(folder, `${name}.log`), "a");
      const child = spawn(binary, args, {
        env,
        stdio: ["ignore", log, log],
      });
      closeSync(log);
      return adopt(child);
    };
    const server = new Server(name, port, monitor, nodes - 1, launch);
    server.proxies = links.filter(({ from, to }) => from === index || to === index).map(({ proxy }) => proxy);
    servers.push(server);
  }
  const close = async () => {
    await Promise.all(servers.map((server) => server.kill()));
    await Promise.all([...links.map(({ proxy }) => proxy), ...(closed ? [closed] : [])].map((proxy) => proxy.close()));
  };
  return { servers, credentials: { user: "faults", pass: token }, close };
}

/** The node that leads the cluster ("meta") or one of the streams ("mail", "registry", "tasks"). */
export function leaderOf(servers, group) {
  return until(`a leader of ${group}`, async () => {
    for (const server of servers) {
      const status = await server.ask("jsz?streams=true");
      const streams = status?.account_details?.flatMap((account) => account.stream_detail ?? []) ?? [];
      const stream = streams.find(({ name }) => name.endsWith(group.toUpperCase()));
      if ((group === "meta" ? status?.meta_cluster : stream?.cluster)?.leader === server.name) return server;
    }
  });
}
