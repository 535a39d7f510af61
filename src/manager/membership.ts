// A process's connection to one namespace: opening it from the options of `connect()`, and closing its parts in order.
import type { ConnectOptions } from "../agent/manager.js";
import { Exchange } from "../exchange/exchange.js";
import { completeSettings, openConnection, type ServerSettings, settingsOf } from "../exchange/nats/connection.js";
import { Subjects } from "../exchange/nats/subjects.js";
import { checkStreamChoices, type StreamOptions } from "../exchange/storage/upkeep/stream-options.js";
import { Caller } from "../handle/caller.js";
import { closeOffload } from "../offload/offload.js";
import { allowedBy } from "../tasks/webhook-policy.js";
import { LyceumError } from "../wire/errors.js";
import { type Limits, resolveLimits } from "../wire/limits.js";
import { checkFlag } from "../wire/option-checks.js";

/** All that another thread or process needs to join the same namespace. */
export interface MembershipSettings {
  server: ServerSettings;
  namespace: string;
  limits: Required<Limits>;
  /**
   * The settings of the namespace's streams that the user gave. Those left undefined stay as they are on the server.
   */
  streamOptions: StreamOptions;
  allowedWebhooks: string[];
  /** Whether hosting agents starts a monitor thread. */
  monitor: boolean;
  domain: string | undefined;
}

/** A connection to a namespace, which a manager shares with the managers of its agents. */
export interface Membership {
  caller: Caller;
  settings: MembershipSettings;
  close(): Promise<void>;
}

/** Connects as the options and the environment say. */
export async function openMembership(options: ConnectOptions): Promise<Membership> {
  const { servers, embedded, nats, credsFile, nkeyFile, connection, replicas } = options;
  if ([servers, embedded, connection].filter(Boolean).length > 1) {
    throw new LyceumError("INVALID_ARGUMENT", "connect() takes only one of servers, embedded and connection.");
  }
  if (![servers ?? []].flat().every((server) => typeof server === "string")) {
    throw new LyceumError(
      "INVALID_ARGUMENT",
      'servers must be an address such as "nats://host:4222", or an array of them.',
    );
  }
  if (connection && typeof connection.getServer !== "function") {
    throw new LyceumError("INVALID_ARGUMENT", "connection must be an open NATS connection. Is an await missing?");
  }
  if (replicas !== undefined && ![1, 2, 3, 4, 5].includes(replicas)) {
    throw new LyceumError("INVALID_ARGUMENT", "replicas must be a whole number from 1 to 5.");
  }
  checkFlag("embedded", embedded);
  checkFlag("monitor", options.monitor);
  const domain = options.domain ?? (embedded ? undefined : process.env.LYCEUM_DOMAIN || undefined);
  if (domain !== undefined && (typeof domain !== "string" || !/^[^\s.*>]{1,255}$/.test(domain))) {
    throw new LyceumError("INVALID_ARGUMENT", 'domain must be the name of a JetStream domain, such as "hub".');
  }
  const { namespace } = new Subjects(options.namespace ?? (process.env.LYCEUM_NAMESPACE || "default"));
  const { maxMailbox, taskRetention } = options.limits ?? {};
  const settings = {
    namespace,
    limits: resolveLimits(options.limits),
    streamOptions: { ...checkStreamChoices(options.streams), replicas, maxMailbox, taskRetention },
    allowedWebhooks: allowedBy(options.webhooks),
    monitor: options.monitor ?? true,
    domain,
  };
  if (connection) {
    const own = settingsOf(connection);
    const server = completeSettings({ ...own, nats: { ...own.nats, ...nats }, credsFile, nkeyFile });
    return joinNamespace({ ...settings, server }, connection);
  }
  if (!embedded)
    return joinNamespace({ ...settings, server: completeSettings({ servers, nats, credsFile, nkeyFile }) });

  const { startServer } = await import("../exchange/embedded/server.js");
  const embeddedServer = await startServer();
  try {
    const membership = await joinNamespace({
      ...settings,
      server: { servers: embeddedServer.url, nats: { ...nats, token: embeddedServer.token } },
    });
    return { ...membership, close: () => membership.close().finally(() => embeddedServer.stop()) };
  } catch (error) {
    await embeddedServer.stop();
    throw error;
  }
}

/** Connects with settings that are complete. */
export async function joinNamespace(
  settings: MembershipSettings,
  borrowed?: ConnectOptions["connection"],
): Promise<Membership> {
  const connection = borrowed ?? (await openConnection(settings.server));
  const disconnect = async () => (borrowed ? undefined : connection.close());
  try {
    const exchange = await Exchange.open(
      connection,
      new Subjects(settings.namespace),
      settings.limits,
      settings.streamOptions,
      { domain: settings.domain, monitorServer: settings.monitor && !borrowed ? settings.server : undefined },
    );
    const caller = new Caller(exchange, settings.allowedWebhooks);
    caller.webhookDispatcher.start();
    const close = async () => {
      await caller.webhookDispatcher.close();
      await exchange.close();
      await Promise.all([disconnect(), closeOffload()]);
    };
    return { caller, settings, close };
  } catch (error) {
    await disconnect();
    throw error;
  }
}
