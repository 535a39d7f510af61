// Refuses a server that Lyceum can't work with, at once and with the reason.
import { LyceumError, quote } from "../../wire/errors.js";
import { readJsonObject } from "../../wire/json.js";
import type { NatsConnection } from "./connection.js";
import type { Transport } from "./transport.js";

const OLDEST_SERVER = [2, 12] as const;
const ANSWER_WAIT = 2000;
/** The server's numbers for JetStream being off, on the server or for the account. */
const NOT_ENABLED = [10039, 10076];

/** Refuses a connection that is closed, or whose server is too old. */
export function checkVersion(connection: NatsConnection): void {
  const { info } = connection;
  if (!info) throw new LyceumError("CLOSED", "The NATS connection given to connect() is closed. Pass an open one.");
  const [major = 0, minor = 0] = info.version.split(".").map(Number);
  if (major < OLDEST_SERVER[0] || (major === OLDEST_SERVER[0] && minor < OLDEST_SERVER[1])) {
    const needed = OLDEST_SERVER.join(".");
    throw new LyceumError(
      "UNAVAILABLE",
      `${serverOf(connection)} is version ${info.version}. Upgrade it to ${needed} or later.`,
    );
  }
}

/** A server without JetStream of its own, such as a leaf node, will do if it reaches one that has it. */
export async function checkJetStream(transport: Transport): Promise<void> {
  const { connection, domain, apiPrefix } = transport;
  if (connection.info?.jetstream && domain === undefined) return;
  const answer = await transport.request(`${apiPrefix}.INFO`, "", ANSWER_WAIT).catch(() => undefined);
  // A user who may only call has no right to ask.
  if (answer === undefined) return;
  if (typeof answer === "object") {
    const refusal = readJsonObject(answer.data).error as { err_code: number } | undefined;
    if (!NOT_ENABLED.includes(refusal?.err_code ?? 0)) return;
  }
  const problem =
    domain === undefined
      ? "has no JetStream, which holds the mailboxes. Start it with -js. If it is a leaf node, give the hub's JetStream domain as the option `domain`"
      : `reaches no JetStream in the domain ${quote(domain)}. Check that name, and that the leaf node is connected to its hub`;
  throw new LyceumError("UNAVAILABLE", `${serverOf(connection)} ${problem}.`);
}

const serverOf = (connection: NatsConnection) => `The NATS server at ${connection.getServer()}`;
