// The nats-servers of a run: one, or a cluster of three.
import { spawn } from "node:child_process";
import { randomBytes, randomInt } from "node:crypto";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { adopt, end, until } from "./lifetime.js";

const HOST = "127.0.0.1";
const CLUSTER_CONFIG = fileURLToPath(new URL("../../../deploy/cluster.conf", import.meta.url));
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
  constructor(name, port, monitor, peers, launch) {
    Object.assign(this, { name, port, monitor, peers, launch });
  }

  async start() {
    this.child = this.launch();
    await until(`${this.name} to be healthy`, async () => (await this.ask("healthz"))?.status === "ok");
    const peers = async () => new Set((await this.ask("routez"))?.routes?.map((route) => route.remote_name)).size;
    await until(`${this.name} to reach its peers`, async () => (await peers()) === this.peers);
  }

  kill() {
    return end(this.child);
  }

  /** The answer of a monitoring endpoint, or nothing while the server is down. */
  ask(path) {
    return fetch(`http://${HOST}:${this.monitor}/${path}`, { signal: AbortSignal.timeout(10_000) })
      .then((response) => response.json())
      .catch(() => undefined);
  }
}

/** One server, or three with the shipped cluster configuration. They are not started yet. */
export async function prepareServers({ binary, nodes, folder }) {
  const [token, password] = [0, 1].map(() => randomBytes(12).toString("hex"));
  const names = Array.from({ length: nodes }, (_, index) => `n${index + 1}`);
  const peers = await Promise.all(names.map(steadyPort));
  const servers = [];
  for (const [index, name] of names.entries()) {
    const [port, monitor, store] = [await steadyPort(), await steadyPort(), join(folder, name)];
    const variables = {
      NODE_NAME: name,
      NODE_STORE: store,
      NODE_CLIENTS: `${HOST}:${port}`,
      NODE_PEERS: `${HOST}:${peers[index]}`,
      NODE_MONITOR: `${HOST}:${monitor}`,
      ROUTES: peers.map((peer) => `nats://route:${password}@${HOST}:${peer}`),
      ROUTE_PASSWORD: password,
      CLIENT_TOKEN: token,
    };
    const env = Object.fromEntries(Object.entries(variables).map(([key, value]) => [key, JSON.stringify(value)]));
    const launch = () => {
      const log = openSync(join(folder, `${name}.log`), "a");
      const child = spawn(binary, ["-c", nodes > 1 ? CLUSTER_CONFIG : SINGLE_CONFIG], {
        env,
        stdio: ["ignore", log, log],
      });
      closeSync(log);
      return adopt(child);
    };
    servers.push(new Server(name, port, monitor, nodes - 1, launch));
  }
  return { servers, token };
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
