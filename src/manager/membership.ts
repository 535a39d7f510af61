import { closeOffload } from "../offload/offload.js";
import { completeRoute, dial, type Route, routeOf } from "../exchange/nats/connection.js";
import { Exchange } from "../exchange/exchange.js";
import type { Choices } from "../exchange/storage/stores.js";
import { Subjects } from "../exchange/nats/subjects.js";
import { Caller } from "../handle/caller.js";
import { allowedBy } from "../tasks/webhook-policy.js";
import { LyceumError } from "../wire/errors.js";
import { checkFlag, type Limits, resolveLimits } from "../wire/limits.js";
import type { ConnectOptions } from "../agent/manager.js";

/** All that another thread or process needs to join the same namespace. */
export interface Access {
  route: Route;
  namespace: string;
  limits: Limits;
  choices: Choices;
  allowedWebhooks: string[];
}

/** A connection to a namespace, which a manager shares with the managers of its agents. */
export interface Hub {
  caller: Caller;
  access: Access;
  close(): Promise<void>;
}

/** Connects as the options and the environment say. */
export async function openHub(options: ConnectOptions): Promise<Hub> {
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
  const { namespace } = new Subjects(options.namespace ?? (process.env.LYCEUM_NAMESPACE || "default"));
  const { maxMailbox, taskRetention } = options.limits ?? {};
  const settings = {
    namespace,
    limits: resolveLimits(options.limits),
    choices: { replicas, maxMailbox, taskRetention },
    allowedWebhooks: allowedBy(options.webhooks),
  };
  if (connection) {
    const own = routeOf(connection);
    const route = completeRoute({ ...own, nats: { ...own.nats, ...nats }, credsFile, nkeyFile });
    return joinHub({ ...settings, route }, connection);
  }
  if (!embedded) return joinHub({ ...settings, route: completeRoute({ servers, nats, credsFile, nkeyFile }) });

  const { startServer } = await import("../exchange/embedded/server.js");
  const server = await startServer();
  try {
    const hub = await joinHub({ ...settings, route: { servers: server.url, nats: { ...nats, token: server.token } } });
    return { ...hub, close: () => hub.close().finally(() => server.stop()) };
  } catch (error) {
    await server.stop();
    throw error;
  }
}

/** Connects with settings that are complete. */
export async function joinHub(access: Access, borrowed?: ConnectOptions["connection"]): Promise<Hub> {
  const connection = borrowed ?? (await dial(access.route));
  const disconnect = async () => (borrowed ? undefined : connection.close());
  try {
    const exchange = await Exchange.open(connection, new Subjects(access.namespace), access.limits, access.choices);
    const caller = new Caller(exchange, access.allowedWebhooks);
    const close = async () => {
      await caller.courier.close();
      await exchange.close();
      await Promise.all([disconnect(), closeOffload()]);
    };
    return { caller, access, close };
  } catch (error) {
    await disconnect();
    throw error;
  }
}
