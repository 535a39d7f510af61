// What a server needs of the way by which clients reach it: stdio or HTTP.

export interface McpEndpoint {
  /** Where it listens, once it is open. Stdio has neither. */
  readonly url?: string;
  readonly port?: number;
  /** How many milliseconds the open requests have to end by themselves. */
  readonly grace: number;
  open(): Promise<void>;
  /** Tells the clients that listen to read the list of tools again. */
  toolsChanged(): void;
  /** Takes no more requests, and resolves when the open ones are answered. */
  drain(): Promise<void>;
  /** Lets the last answers go out, and ends the connections. */
  close(): Promise<void>;
}
