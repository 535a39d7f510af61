import { connect } from "../manager/connect.js";
import type { Manager } from "../manager/types.js";

/** The flags of every command that joins a namespace, for `parseArgs`. No flag takes a secret: `ps` would show it. */
export const CONNECTION_FLAGS = {
  server: { type: "string", multiple: true },
  namespace: { type: "string", short: "n" },
  creds: { type: "string" },
  nkey: { type: "string" },
} as const;

/** The help for those flags. */
export const CONNECTION_USAGE = `Connection:
  --server URL          A NATS server; repeat for more (NATS_URL)
  -n, --namespace NAME  The namespace (LYCEUM_NAMESPACE, else "default")
  --creds FILE          A credentials file (NATS_CREDS)
  --nkey FILE           A file with an NKey seed (NATS_NKEY)
  NATS_TOKEN, NATS_USER, NATS_PASSWORD, NATS_CA, NATS_CERT and NATS_KEY are read too.`;

/** Connects as the flags and the environment say. */
export function connectWith(flags: {
  server?: string[];
  namespace?: string;
  creds?: string;
  nkey?: string;
}): Promise<Manager> {
  return connect({ servers: flags.server, namespace: flags.namespace, credsFile: flags.creds, nkeyFile: flags.nkey });
}
