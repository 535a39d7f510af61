// Starts the nats-server and the collector that `lyceum run` and `lyceum dev` give to a program.
import { type Collector, type CollectorOptions, startCollector } from "../../collector/index.js";
import { type NatsServer, type ServerOptions, startServer } from "../../src/exchange/embedded/server.js";

/** A nats-server and a collector on loopback. */
export interface LocalServers {
  server: NatsServer;
  collector: Collector;
  /** The environment variables that point a program at both. */
  variables: Record<string, string>;
  close(): Promise<void>;
}

/** Short, so that a process that is killed loses little. */
const EXPORT_DELAY_MS = "100";

/** Starts both, or neither. */
export async function startLocalServers(
  collectorOptions?: CollectorOptions,
  serverOptions?: () => ServerOptions,
): Promise<LocalServers> {
  // The collector starts first. It locks its data folder, which also keeps a second `lyceum dev` from opening the NATS
  // data beside it.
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
