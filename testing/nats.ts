// `startNats()`: a real server for one test or suite.
import { type NatsServer, type ServerOptions, startServer } from "../src/exchange/embedded/server.js";

/** How `startNats` starts its server. */
export type TestServerOptions = ServerOptions;

/** A nats-server for a test. */
export interface TestServer extends NatsServer {
  /** What `connect` needs to reach this server: `connect({ ...server.options, namespace })`. */
  readonly options: { servers: string; nats: { token?: string } };
}

/** Starts a real nats-server with JetStream on a free loopback port. It ends at `stop()`, or with this process. */
export async function startNats(options?: TestServerOptions): Promise<TestServer> {
  const server = await startServer(options);
  return { ...server, options: { servers: server.url, nats: server.token ? { token: server.token } : {} } };
}
