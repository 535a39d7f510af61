// Opens a connection to NATS from the user's settings and the environment, and explains why that failed.
import { readFile } from "node:fs/promises";
import { AuthorizationError, connect, credsAuthenticator, nkeyAuthenticator } from "@nats-io/transport-node";
import { LyceumError, messageOf, quote } from "../../wire/errors.js";
import type { NatsConnection, NatsOptions } from "./client-types.js";

export type { NatsConnection, NatsOptions };

/** How to reach the servers. Unless `nats` holds functions it is plain data, and can go to a child process. */
export interface ServerSettings {
  servers?: string | string[];
  nats?: NatsOptions;
  credsFile?: string;
  nkeyFile?: string;
}

const OLDEST_SERVER = [2, 12] as const;

/** The client's own defaults give up after ten tries and take minutes to notice a dead server. */
const CLIENT_DEFAULTS: NatsOptions = {
  maxReconnectAttempts: -1,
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
  if (credsFile) options.authenticator = credsAuthenticator(await secretFile(credsFile));
  if (nkeyFile) {
    const seed = /^S[A-Z2-7]{50,}/m.exec((await secretFile(nkeyFile)).toString())?.[0];
    if (!seed) throw new LyceumError("INVALID_ARGUMENT", `${quote(nkeyFile)} holds no NKey seed (a line "SU…").`);
    options.authenticator = nkeyAuthenticator(Buffer.from(seed));
  }
  try {
    return await connect(options);
  } catch (cause) {
    const where = [options.servers ?? `port ${options.port}`].flat().join(", ");
    throw new LyceumError("UNAVAILABLE", explain(where, cause), { cause });
  }
}

function explain(where: string, cause: unknown): string {
  const reason = messageOf(cause);
  if (cause instanceof AuthorizationError) {
    return `The NATS server at ${where} refused the credentials. Pass them to connect(), or set NATS_TOKEN, NATS_USER and NATS_PASSWORD, NATS_NKEY or NATS_CREDS.`;
  }
  if (/tls|ssl|certificate/i.test(reason)) {
    return `TLS with the NATS server at ${where} failed (${reason}). Check the files in nats.tls, or NATS_CA, NATS_CERT and NATS_KEY.`;
  }
  return `No NATS server answers at ${where} (${reason || "connection refused"}). Start one with "npx lyceum dev --no-token" or "nats-server -js", point NATS_URL at yours, or use connect({ embedded: true }).`;
}

async function secretFile(path: string): Promise<Buffer> {
  try {
    return await readFile(path);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    // Someone may have passed the secret itself, so the value is shown only if it looks like a path.
    const shown = /^S[A-Z2-7]{50}|BEGIN/.test(path) ? "(a secret was given in place of a path)" : quote(path);
    throw new LyceumError("INVALID_ARGUMENT", `The credentials file ${shown} can't be read (${code}). Check the path.`);
  }
}

/** Refuses a server that is too old, or has no JetStream. */
export function checkServer(connection: NatsConnection): void {
  const { info } = connection;
  if (!info) throw new LyceumError("CLOSED", "The NATS connection given to connect() is closed. Pass an open one.");
  const [major = 0, minor = 0] = info.version.split(".").map(Number);
  const server = `The NATS server at ${connection.getServer()}`;
  if (major < OLDEST_SERVER[0] || (major === OLDEST_SERVER[0] && minor < OLDEST_SERVER[1])) {
    const needed = OLDEST_SERVER.join(".");
    throw new LyceumError("UNAVAILABLE", `${server} is version ${info.version}. Upgrade it to ${needed} or later.`);
  }
  if (!info.jetstream) {
    throw new LyceumError("UNAVAILABLE", `${server} has no JetStream, which holds the mailboxes. Start it with -js.`);
  }
}
