// The HTTP server under the A2A gateway and the MCP server. It applies the rules that they share: where it may listen,
// who may call, how much they may send, and how open requests end when it closes.
import { once } from "node:events";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import { createServer as createSecureServer } from "node:https";
import { type AddressInfo, isIPv6, Server as NetServer, type Socket } from "node:net";
import { Deferred } from "../async/deferred.js";
import { within } from "../async/timers.js";
import { LyceumError, messageOf, quote } from "../wire/errors.js";
import { checkNumber } from "../wire/option-checks.js";
import { CallerAuth } from "./caller-auth.js";
import { CallerLimits } from "./caller-limits.js";
import type { HttpOptions } from "./options.js";
import { answerPreflight, isLoopback, OriginPolicy, type OriginRules } from "./origins.js";
import { HttpRefusal, sendRefusal } from "./refusal.js";
import { readBody } from "./request-body.js";

const TIMEOUTS = {
  /** How long a request may take to arrive. Its answer may take any time. */
  requestTimeout: 60_000,
  /** Longer than the minute for which load balancers commonly keep a connection, so that none reuses a closed one. */
  keepAliveTimeout: 75_000,
};
/** How long the requests that outlast the grace have to send a last answer, before their connections are cut. */
const LAST_ANSWER_WAIT = 1000;

/** A request whose `Host` and `Origin` have passed. */
export interface ServedRequest {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  /** The server's root URL as this caller reaches it, with a slash at the end. */
  readonly baseUrl: string;
  /** Aborts when the response closes. It also aborts when the grace is over, and a last answer can then be sent. */
  readonly signal: AbortSignal;
  /** Authenticates the caller and gives its name, if it has one. The request counts towards the limits from now on. */
  admit(): Promise<string | undefined>;
  body(): Promise<Buffer>;
}

/** The protocol that a server speaks. */
export interface HttpService extends OriginRules {
  /** What messages call the server, such as "gateway". */
  noun: string;
  /** Answers a request, or throws an `HttpRefusal`. */
  serve(served: ServedRequest): Promise<void>;
  /** Reports any other error. The caller gets a 503 that does not tell it. */
  failed(error: unknown): void;
}

export class HttpServer {
  /** The root URL, with a slash at the end. It and the port are known once the server listens. */
  url = "";
  port = 0;
  /** How many milliseconds `close()` waits by default. */
  readonly grace: number;
  readonly #host: string;
  readonly #scheme: "http" | "https";
  readonly #publicUrl: string | undefined;
  readonly #auth: CallerAuth;
  readonly #origins: OriginPolicy;
  readonly #limits: CallerLimits;
  readonly #server: Server;
  /** Node's own list lacks a connection whose TLS handshake has not finished. */
  readonly #sockets = new Set<Socket>();
  /** The responses that have not closed, each with the controller of its signal. */
  readonly #open = new Map<ServerResponse, AbortController>();
  readonly #closing = new AbortController();
  /** Resolves when the server is closing and no response is open. */
  readonly #drained = new Deferred();

  constructor(
    private readonly options: HttpOptions,
    private readonly service: HttpService,
  ) {
    const { host = "127.0.0.1", url, tls, shutdownGrace = 5000 } = options;
    checkNumber("port", options.port, 0, 65_535);
    checkNumber("maxBodyBytes", options.maxBodyBytes, 1);
    checkNumber("shutdownGrace", shutdownGrace, 0);
    if (url !== undefined && !(URL.canParse(url) && /^https?:\/\/[^?#]+$/.test(url))) {
      const message = `url must be an http or https URL with no query, but got ${quote(String(url))}.`;
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
    this.grace = shutdownGrace;
    this.#host = host;
    this.#scheme = tls === undefined ? "http" : "https";
    this.#publicUrl = url?.replace(/\/*$/, "/");
    this.#auth = new CallerAuth(options);
    const reachable = [host, ...(url === undefined ? [] : [new URL(url).hostname])].find((name) => !isLoopback(name));
    if (reachable !== undefined && !this.isSecured) {
      const message = `The ${service.noun} at ${quote(reachable)} can be reached from other machines, so it must authenticate its callers. Give it tokens.`;
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
    this.#origins = new OriginPolicy(options, this.isSecured, service);
    this.#limits = new CallerLimits(options, this.#auth.hasSeveralCallers);
    this.#server = nodeServer(tls);
  }

  /** Whether it authenticates its callers. */
  get isSecured(): boolean {
    return this.#auth.isSecured;
  }

  /** Aborts when `close()` is called. An answer that would never end by itself should end then. */
  get closing(): AbortSignal {
    return this.#closing.signal;
  }

  /** Requests inherit the async context of this call. */
  async listen(): Promise<void> {
    const server = this.#server;
    server.on("request", (request, response) => void this.#serve(request, response));
    server.on("connection", (socket) => this.#sockets.add(socket.on("close", () => this.#sockets.delete(socket))));
    await once(server.listen(this.options.port ?? 0, this.#host), "listening").catch((cause) => {
      const message = `The ${this.service.noun} can't listen: ${messageOf(cause)}. Choose another port or host.`;
      throw new LyceumError("UNAVAILABLE", message, { cause });
    });
    server.on("error", (error) => this.service.failed(error));
    this.port = (server.address() as AddressInfo).port;
    const host = isIPv6(this.#host) ? `[${this.#host}]` : this.#host;
    this.url = this.#publicUrl ?? `${this.#scheme}://${host}:${this.port}/`;
  }

  /** Stops listening, and waits for the open requests within the grace. A second call can shorten the wait. */
  async close(grace = this.grace): Promise<void> {
    if (!this.closing.aborted) this.#stopListening();
    await within(grace, this.#drained.promise);
    for (const ended of this.#open.values()) ended.abort();
    await within(LAST_ANSWER_WAIT, this.#drained.promise);
    this.#server.close();
    await Promise.all([...this.#sockets].map((socket) => new Promise((gone) => socket.destroy().once("close", gone))));
  }

  #stopListening(): void {
    // The HTTP server's own `close` would also cut the connections that it takes for idle.
    NetServer.prototype.close.call(this.#server);
    // This tells clients to send their next request on a new connection, which another server can take.
    for (const response of this.#open.keys()) if (!response.headersSent) response.setHeader("connection", "close");
    this.#closing.abort();
    this.#drain();
  }

  /** Node takes a connection for idle once its answer has been ended, even if a slow reader has not got all of it. */
  #drain(): void {
    if (![...this.#open.keys()].some(({ writableEnded }) => writableEnded)) this.#server.closeIdleConnections();
    if (this.#open.size === 0) this.#drained.resolve();
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const signal = this.#track(response);
    try {
      const baseUrl = this.#baseUrlOf(request);
      this.#origins.apply(request, response);
      if (answerPreflight(request, response)) return;
      const admit = () => this.#admit(request, response, signal);
      const body = () => readBody(request, this.options.maxBodyBytes ?? 4 * 1024 * 1024);
      await this.service.serve({ request, response, baseUrl, signal, admit, body });
    } catch (error) {
      if (error instanceof HttpRefusal) return sendRefusal(response, error);
      this.service.failed(error);
      sendRefusal(response, new HttpRefusal(503, "The agent is not available."));
    }
  }

  /** Counts a response as open until it closes, and gives its signal. */
  #track(response: ServerResponse): AbortSignal {
    const ended = new AbortController();
    this.#open.set(response, ended);
    if (this.closing.aborted) response.setHeader("connection", "close");
    response.on("close", () => {
      ended.abort();
      this.#open.delete(response);
      if (this.closing.aborted) this.#drain();
    });
    return ended.signal;
  }

  /**
   * Without authentication a request must be addressed to a loopback name. Otherwise a web page could point its own
   * host name at this machine, and call the server.
   */
  #baseUrlOf({ headers }: IncomingMessage): string {
    const given = `${this.#scheme}://${headers.host ?? ""}`;
    const url = URL.canParse(given) ? new URL(given) : undefined;
    if (url && (this.isSecured || isLoopback(url.hostname))) return this.#publicUrl ?? `${url.origin}/`;
    const message = `This ${this.service.noun} has no authentication, so it answers only under a loopback name.`;
    throw new HttpRefusal(403, this.isSecured ? "The Host header is not a host name." : message);
  }

  async #admit(request: IncomingMessage, response: ServerResponse, signal: AbortSignal): Promise<string | undefined> {
    const caller = await this.#auth.nameOf(request);
    // If the response has closed meanwhile, nothing would free its place.
    if (signal.aborted) throw new HttpRefusal(503, "The request ended before its caller was authenticated.");
    response.on("close", this.#limits.take(caller));
    return caller;
  }
}

function nodeServer(tls: HttpOptions["tls"]): Server {
  if (tls === undefined) return createServer(TIMEOUTS);
  const advice = "Give tls the contents of a certificate and of its key in PEM, as { cert, key }.";
  if (!(tls?.cert && tls.key) && !tls?.pfx && !tls?.SNICallback) throw new LyceumError("INVALID_ARGUMENT", advice);
  try {
    return createSecureServer({ ...tls, ...TIMEOUTS });
  } catch (cause) {
    throw new LyceumError("INVALID_ARGUMENT", `TLS can't be set up: ${messageOf(cause)}. ${advice}`, { cause });
  }
}
