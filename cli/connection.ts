// The connection flags that commands share, and connecting by them.
import { basename } from "node:path";
import type { Manager } from "../src/agent/manager.js";
import { type PrivateServer, privateServers } from "../src/exchange/embedded/access.js";
import { connect } from "../src/manager/connect.js";
import { hasCode, quote } from "../src/wire/errors.js";
import { UsageError } from "./command.js";

/**
 * The flags of every command that joins a namespace, for `parseArgs`. No flag takes a secret, since other users of the
 * machine can see a process's arguments.
 */
export const CONNECTION_FLAGS = {
  server: { type: "string", multiple: true },
  attach: { type: "string" },
  namespace: { type: "string", short: "n" },
  creds: { type: "string" },
  nkey: { type: "string" },
} as const;

/** The help for those flags. */
export const CONNECTION_USAGE = `Connection:
  --server URL          A NATS server; repeat for more (NATS_URL)
  --attach PROGRAM      The private server of your running program, by its script's name or process id
  -n, --namespace NAME  The namespace (LYCEUM_NAMESPACE, else "default")
  --creds FILE          A credentials file (NATS_CREDS)
  --nkey FILE           A file with an NKey seed (NATS_NKEY)
  NATS_TOKEN, NATS_USER, NATS_PASSWORD, NATS_CA, NATS_CERT and NATS_KEY are read too.`;

/** Connects as the flags and the environment say. */
export async function connectWith(flags: {
  server?: string[];
  attach?: string;
  namespace?: string;
  creds?: string;
  nkey?: string;
}): Promise<Manager> {
  const { server: servers, attach, namespace, creds: credsFile, nkey: nkeyFile } = flags;
  if (attach !== undefined) {
    if (servers ?? credsFile ?? nkeyFile)
      throw new UsageError("--attach takes the place of --server, --creds and --nkey.");
    const { port, token } = choose(await privateServers(), attach);
    return connect({ servers: `127.0.0.1:${port}`, namespace, nats: { token, tls: null } });
  }
  try {
    return await connect({ servers, namespace, credsFile, nkeyFile });
  } catch (error) {
    if (hasCode(error, "INVALID_ARGUMENT")) throw new UsageError(error.message);
    const running = hasCode(error, "UNAVAILABLE") && !servers ? await privateServers() : [];
    if (running.length === 0) throw error;
    const hint = `To reach the private server of a running program, add --attach with its process id:${listed(running)}`;
    throw new Error(`${(error as Error).message}\n${hint}`, { cause: error });
  }
}

function choose(running: PrivateServer[], program: string): PrivateServer {
  const matching = running.filter(({ pid, port, command }) =>
    /^\d+$/.test(program) ? [pid, port].includes(Number(program)) : command.includes(basename(program)),
  );
  // A program under `lyceum run` may start a server of its own. Both servers then match, and only the program's is in
  // use.
  const used = matching.filter(({ pid }) => !matching.some(({ ppid }) => ppid === pid));
  if (used.length === 1) return used[0] as PrivateServer;
  if (used.length > 1)
    throw new Error(`Several servers match ${quote(program)}. Give a process id or a port:${listed(used)}`);
  const others =
    running.length > 0 ? `These have one:${listed(running)}` : "It must run as this user, with the same TMPDIR.";
  throw new Error(`No running program with a private server matches ${quote(program)}. ${others}`);
}

function listed(servers: PrivateServer[]): string {
  return servers.map(({ pid, port, command }) => `\n  ${pid}  ${quote(command)}, port ${port}`).join("");
}
