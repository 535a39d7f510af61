import { type Collector, type CollectorOptions, startCollector } from "../../collector/index.js";
import { type NatsServer, type ServerOptions, startServer } from "../../src/exchange/embedded/server.js";

/** A nats-server and a collector on loopback. */
export interface Stack {
  server: NatsServer;
  collector: Collector;
  /** The environment variables that point a program at both. */
  variables: Record<string, string>;
  close(): Promise<void>;
}

/** Short, so that a process that is killed loses little. */
const EXPORT_DELAY_MS = "100";

/** Starts both, or neither. */
export async function startStack(
  collectorOptions?: CollectorOptions,
  serverOptions?: () => ServerOptions,
): Promise<Stack> {
  // The collector comes first: the lock on its folder also keeps a second server out of the store beside it.
  const collector = await startCollector(collectorOptions);
  try {
    const server = await startServer(serverOptions?.());
    const variables = {
      NATS_URL: server.url,
      ...(server.token && { NATS_TOKEN: server.token }),
      OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
      OTEL_EXPORTER_OTLP_PROTOCOL: "http/protobuf",
      OTEL_BSP_SCHEDULE_DELAY: EXPORT_DELAY_MS,
      OTEL_BLRP_SCHEDULE_DELAY: EXPORT_DELAY_MS,
    };
    return { server, collector, variables, close: () => server.stop().then(() => collector.close()) };
  } catch (error) {
    await collector.close();
    throw error;
  }
}
