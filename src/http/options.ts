// The options of every server that offers agents over HTTP.
import type { IncomingMessage } from "node:http";
import type { TlsOptions } from "node:tls";

/** Where a server listens, whom it lets in, and how much it takes. */
export interface HttpOptions {
  /** The default is `127.0.0.1`. Any but a loopback address needs `tokens` or `authenticate`. */
  host?: string;
  /** The default is a free one. */
  port?: number;
  /** The address that callers use, if a proxy is in front. */
  url?: string;
  /** Each caller's bearer token, by its name. */
  tokens?: Record<string, string>;
  /** Gives the caller's name, or nothing to refuse the request. */
  authenticate?(request: IncomingMessage): string | undefined | Promise<string | undefined>;
  /** The origins whose web pages may call, such as `https://app.example`. `*` is any, and needs authentication. */
  origins?: string[];
  /** Serves HTTPS. It takes `cert` and `key` in PEM, and the other options of Node's `tls.createServer`. */
  tls?: TlsOptions;
  /** The default is 4 MiB. */
  maxBodyBytes?: number;
  /** How many requests may be open at once. The default is 1,024, or 2,048 if there can be several callers. */
  maxRequests?: number;
  /** How many of those one caller may have. The default is 1,024, or all if `maxRequests` is given. */
  maxRequestsPerCaller?: number;
  /** How many requests one caller may make in a minute. The default is no bound. */
  maxRequestsPerMinute?: number;
  /** Milliseconds that `close()` waits for the open requests. The default is 5,000. */
  shutdownGrace?: number;
}

/** The names of those options. */
export const HTTP_OPTIONS: readonly (keyof HttpOptions)[] = [
  "host",
  "port",
  "url",
  "tokens",
  "authenticate",
  "origins",
  "tls",
  "maxBodyBytes",
  "maxRequests",
  "maxRequestsPerCaller",
  "maxRequestsPerMinute",
  "shutdownGrace",
];
