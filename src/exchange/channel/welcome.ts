// How a channel begins: the caller sends a hello to the agent's subject, and the agent answers with a welcome.

/** An agent's answer to a hello. An agent that is terminating answers with an error instead. */
export interface Welcome {
  /** The version of the wire format. */
  v: number;
  type: string;
  /** The name of the agent's mailbox. */
  mailbox: string;
  /** The name of the channel that the agent opened for this caller. An agent that is stopping opens none. */
  channel?: string;
}
