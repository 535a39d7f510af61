// Opens a connection to NATS from the user's settings and the environment, and explains why that failed.
import { AuthorizationError, UserAuthenticationExpiredError } from "@nats-io/transport-node";
import { LyceumError, messageOf } from "../../wire/errors.js";
import type { NatsConnection, NatsOptions } from "./client-types.js";
import { fileAuthenticator } from "./credential-files.js";
import { connectSocket, HungUp, isWebSocketUrl } from "./socket.js";

export type { NatsConnection, NatsOptions };

/** How to reach the servers. Unless `nats` holds functions it is plain data, and can go to a child process. */
export interface ServerSettings {
  servers?: string | string[];
  nats?: NatsOptions;
  credsFile?: string;
  nkeyFile?: string;
}

/** The client's own defaults give up after ten tries or two refusals, and take minutes to notice a dead server. */
const CLIENT_DEFAULTS: NatsOptions = {
  maxReconnectAttempts: -1,
  ignoreAuthErrorAbort: true,
  reconnectTimeWait: 250,
  reconnectJitterTLS: 100,
  pingInterval: 10_000,
  maxPingOut: 3,
  timeout: 10_000,
  noAsyncTraces: true,
};

/** Completes the settings from the environment, and moves credentials out of the URLs so that no message shows them. */
export function completeSettings(given: ServerSettings, env: NodeJS.ProcessEnv = process.env): ServerSettings {
  const listed = given.servers ?? given.nats?.servers ?? (given.nats?.port ? [] : env.NATS_URL || "127.0.0.1:4222");
  const nats: NatsOptions = { ...given.nats };
  const servers = [listed]
    .flat()
    .flatMap((entry) => entry.split(","))
    .map((url) => {
      const [, scheme = "", secret, host] = /^(\w+:\/\/)?(?:(.*)@)?(.*)$/s.exec(url.trim()) ?? [];
      if (secret) Object.assign(nats, credentialsIn(secret));
      if (scheme === "tls://") nats.tls ??= {};
      return `${scheme}${host}`;
    });
  if (servers.some(isWebSocketUrl) && !servers.every(isWebSocketUrl)) {
    throw new LyceumError("INVALID_ARGUMENT", 'Either all the servers begin with "ws://" or "wss://", or none does.');
  }
  const settings = { ...given, servers, nats };
  if (!(nats.token || nats.user || nats.authenticator || given.credsFile || given.nkeyFile)) {
    if (env.NATS_CREDS) settings.credsFile = env.NATS_CREDS;
    else if (env.NATS_NKEY) settings.nkeyFile = env.NATS_NKEY;
    else if (env.NATS_USER) Object.assign(nats, { user: env.NATS_USER, pass: env.NATS_PASSWORD });
    else if (env.NATS_TOKEN) nats.token = env.NATS_TOKEN;
  }
  const files = Object.entries({ caFile: env.NATS_CA, certFile: env.NATS_CERT, keyFile: env.NATS_KEY });
  const tls = Object.fromEntries(files.filter(([, path]) => path));
  if (Object.keys(tls).length > 0 && given.nats?.tls === undefined) nats.tls = tls;
  if (env.NATS_INBOX_PREFIX) nats.inboxPrefix ??= env.NATS_INBOX_PREFIX;
  return settings;
}

function credentialsIn(secret: string): NatsOptions {
  const decoded = (text: string) =>
    text.replace(/(%[\da-f]{2})+/gi, (run) => Buffer.from(run.replaceAll("%", ""), "hex").toString());
  const colon = secret.indexOf(":");
  if (colon < 0) return { token: decoded(secret) };
  return { user: decoded(secret.slice(0, colon)), pass: decoded(secret.slice(colon + 1)) };
}

/** The settings that a borrowed connection was opened with, as far as the client shows them. */
export function settingsOf(connection: NatsConnection): ServerSettings {
  const { options = {} } = connection as { options?: NatsOptions };
  const { token, user, pass, tls, inboxPrefix } = options;
  const nats = Object.entries({ token, user, pass, tls, inboxPrefix }).filter(([, value]) => value !== undefined);
  return { servers: options.servers ?? connection.getServer(), nats: Object.fromEntries(nats) };
}

/** Opens a connection, or says why it can't. */
export async function openConnection({ servers, nats, credsFile, nkeyFile }: ServerSettings): Promise<NatsConnection> {
  const options: NatsOptions = { ...CLIENT_DEFAULTS, name: "lyceum", ...nats };
  if (servers?.length) options.servers = servers;
  if (credsFile) options.authenticator = fileAuthenticator("creds", credsFile);
  if (nkeyFile) options.authenticator = fileAuthenticator("nkey", nkeyFile);
  try {
    return await connectSocket(options);
  } catch (cause) {
    const where = [options.servers ?? `port ${options.port}`].flat().join(", ");
    throw new LyceumError("UNAVAILABLE", explain(where, cause), { cause });
  }
}

function explain(where: string, cause: unknown): string {
  const reason = messageOf(cause);
  if (cause instanceof AuthorizationError || cause instanceof UserAuthenticationExpiredError) {
    return `The NATS server at ${where} refused the credentials. Pass them to connect(), or set NATS_TOKEN, NATS_USER and NATS_PASSWORD, NATS_NKEY or NATS_CREDS.`;
  }
  if (cause instanceof HungUp || /maximum.*connections/i.test(reason)) {
    const has = cause instanceof HungUp ? "hung up, as it does when it has" : "has";
    return `The NATS server at ${where} ${has} reached its limit of connections (max_connections). Raise it. Each process that hosts agents takes two, or one with monitor: false.`;
  }
  if (/tls|ssl|certificate/i.test(reason)) {
    return `TLS with the NATS server at ${where} failed (${reason}). Check the files in nats.tls, or NATS_CA, NATS_CERT and NATS_KEY.`;
  }
  return `No NATS server answers at ${where} (${reason || "connection refused"}). Start one with "npx lyceum dev --no-token" or "nats-server -js", point NATS_URL at yours, or use connect({ embedded: true }).`;
}
