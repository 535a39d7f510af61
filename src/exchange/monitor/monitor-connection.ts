// In the monitor thread: the second connection of one host. Only this file brings the NATS client into that thread.
import { headers, type NatsConnection, PermissionViolationError } from "@nats-io/transport-node";
import { openConnection } from "../nats/connection.js";
import { Subjects } from "../nats/subjects.js";
import { LEASE_CONTENT, MONITOR_TOKEN, type MonitoredHost } from "./messages.js";

const RENEW_TIMEOUT = 2000;
/** The server's numbers for a stream that has no leader, is offline or is too busy. */
const PASSING_ERRORS = [10008, 10118, 10167];

export class MonitorConnection {
  private constructor(
    readonly nats: NatsConnection,
    private readonly lease: MonitoredHost["lease"],
  ) {}

  /** Connects, and from then on takes requests. */
  static async open(host: MonitoredHost, answer: (request: string) => string): Promise<MonitorConnection> {
    const { server } = host;
    const subjects = new Subjects(host.namespace);
    const nats = await openConnection({
      ...server,
      nats: { ...server.nats, name: `${server.nats?.name ?? "lyceum"} monitor` },
    });
    nats.subscribe(`${host.subject}.${MONITOR_TOKEN}`, {
      callback: (error, message) => {
        if (error || !message.reply || !subjects.allowsReply(message.reply)) return;
        try {
          message.respond(answer(message.string()));
        } catch {
          // The answer is over the server's size limit, or the connection has closed.
        }
      },
    });
    return new MonitorConnection(nats, host.lease);
  }

  /** Stores the lease again. No answer means trouble that may pass, such as a stream without a leader. */
  async renew(): Promise<"stored" | "unanswered" | { refused: string }> {
    const { subject, duration } = this.lease;
    const expiry = headers();
    expiry.set("Nats-TTL", `${Math.ceil(duration / 1000)}s`);
    try {
      const answer = await this.nats.request(subject, LEASE_CONTENT, { headers: expiry, timeout: RENEW_TIMEOUT });
      const { error } = answer.json<{ error?: { err_code: number; description: string } }>();
      if (error && PASSING_ERRORS.includes(error.err_code)) return "unanswered";
      return error ? { refused: `JetStream refused the lease (${error.description})` } : "stored";
    } catch (error) {
      const { cause } = error as Error;
      return cause instanceof PermissionViolationError ? { refused: cause.message } : "unanswered";
    }
  }
}
