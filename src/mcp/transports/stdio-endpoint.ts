// Serves the one client that has started this process, over stdin and stdout.
import { PassThrough, Writable } from "node:stream";
import type { Server } from "@modelcontextprotocol/server";
import { nextTurn, within } from "../../async/timers.js";
import { writeReserved } from "../../manager/executors/reserved-stdout.js";
import { mcpReport } from "../../telemetry/on-demand/mcp-trace.js";
import type { ServerMaker } from "../protocol-server.js";
import type { McpSdk } from "../sdk.js";
import type { McpEndpoint } from "./endpoint.js";

/** Clients wait about two seconds after they close stdin, and then end the process. */
const GRACE = 1000;
const LAST_ANSWER_WAIT = 500;

export class StdioEndpoint implements McpEndpoint {
  readonly grace: number;
  readonly #ended: (grace: number) => void;
  /** The SDK would drop the open requests as soon as stdin ends. So it reads this stream, which never does. */
  readonly #input = new PassThrough();
  readonly #output = new Writable({ write: (chunk, _encoding, done) => writeReserved(chunk, done) }).setMaxListeners(0);
  readonly #answers = new Set<Promise<unknown>>();
  /** The SDK makes a second server if the client tries one revision and falls back to the other. */
  #server: Server | undefined;
  /** Set from `open()` until `close()` ends it. */
  #connection: { close(): Promise<void> } | undefined;
  readonly #stdinEnded = () => this.#ended(this.grace);

  /** `ended` is called when the client has gone, with the time that its open requests should get. */
  constructor(
    private readonly sdk: McpSdk,
    private readonly makeServer: ServerMaker,
    { grace = GRACE, ended }: { grace: number | undefined; ended(grace: number): void },
  ) {
    this.grace = grace;
    this.#ended = ended;
  }

  async open(): Promise<void> {
    const transport = new this.sdk.StdioServerTransport(this.#input, this.#output);
    const closeTransport = transport.close.bind(transport);
    let lastError: Error | undefined;
    const onerror = (error: Error) => {
      lastError = error;
      mcpReport.protocolError(error);
    };
    // The transport closes by itself if stdout breaks, or a message is too large.
    transport.close = () => {
      if (this.#connection) mcpReport.stdioBroke(lastError);
      this.#ended(0);
      return closeTransport();
    };
    const began = (answer: Promise<unknown>) => {
      const forget = () => this.#answers.delete(answer);
      this.#answers.add(answer);
      answer.then(forget, forget);
    };
    const makeServer = ({ era }: { era: "modern" | "legacy" }) => {
      this.#server = this.makeServer({ era, caller: undefined, isLocal: true, began });
      return this.#server;
    };
    this.#connection = this.sdk.serveStdio(makeServer, { transport, onerror });
    // A failed write is reported to the transport through its callback. Without a listener it would also be thrown.
    process.stdout.on("error", () => {});
    process.stdin.on("end", this.#stdinEnded).on("error", this.#stdinEnded).pipe(this.#input, { end: false });
  }

  toolsChanged(): void {
    this.#server?.sendToolListChanged().catch(mcpReport.protocolError);
  }

  async drain(): Promise<void> {
    process.stdin.off("end", this.#stdinEnded).unpipe(this.#input).pause();
    await this.#answered();
  }

  async close(): Promise<void> {
    await within(LAST_ANSWER_WAIT, this.#answered());
    const connection = this.#connection;
    this.#connection = undefined;
    await connection?.close();
    await within(LAST_ANSWER_WAIT, new Promise((written) => this.#output.end(written)));
  }

  /** A message that has just been read reaches its handler within the turn, and an answer its stream. */
  async #answered(): Promise<void> {
    await nextTurn();
    await Promise.allSettled(this.#answers);
    await nextTurn();
  }
}
