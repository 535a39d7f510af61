// Decides which web pages may call a server, and tells browsers so with the headers of CORS (cross-origin resource
// sharing). A browser names the page's origin in the `Origin` header. Other clients send none, and are not concerned.
import type { IncomingMessage, ServerResponse } from "node:http";
import { isIPv4 } from "node:net";
import { LyceumError, quote } from "../wire/errors.js";
import type { HttpOptions } from "./options.js";
import { HttpRefusal } from "./refusal.js";

const ANY = "*";
/** The headers of an answer that a page may always read. */
const EXPOSED = ["etag", "retry-after", "www-authenticate"];

/** Whether a host name or an address leads only to this machine. */
export function isLoopback(host: string): boolean {
  return ["localhost", "::1", "[::1]"].includes(host) || (isIPv4(host) && host.startsWith("127."));
}

export class OriginPolicy {
  /** Undefined if the operator has chosen none. */
  readonly #chosen: Set<string> | undefined;
  /** Whether a proxy in front may be answering for CORS. Then any page's request can rightly arrive. */
  readonly #isLeftToProxy: boolean;

  constructor(
    { origins, url }: HttpOptions,
    isSecured: boolean,
    private readonly exposedHeaders: string[],
  ) {
    if (origins !== undefined && !Array.isArray(origins)) {
      throw new LyceumError("INVALID_ARGUMENT", 'origins must be an array, such as ["https://app.example"].');
    }
    this.#chosen = origins && new Set(origins.map(checkedOrigin));
    this.#isLeftToProxy = origins === undefined && url !== undefined && isSecured;
    if (this.#chosen?.has(ANY) && !isSecured) {
      const message = 'With the origin "*" every web page could call, so callers must authenticate. Give tokens.';
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
  }

  /** Refuses a page that may not call, and sets the headers that let a chosen one read the answer. */
  apply({ headers: { origin, host } }: IncomingMessage, response: ServerResponse): void {
    if (this.#chosen) response.appendHeader("vary", "Origin");
    if (origin === undefined) return;
    if (this.#chosen?.has(origin) || this.#chosen?.has(ANY)) {
      const isNamed = this.#chosen.has(origin);
      response.setHeader("access-control-allow-origin", isNamed ? origin : ANY);
      response.setHeader("access-control-expose-headers", [...EXPOSED, ...this.exposedHeaders].join(", "));
      // Only a page that the operator has named may send the user's cookies.
      if (isNamed) response.setHeader("access-control-allow-credentials", "true");
      return;
    }
    const page = URL.canParse(origin) ? new URL(origin) : undefined;
    const isOwn = page !== undefined && page.host === host;
    // A development server on this machine may pass on the requests of its pages.
    const isLocal = page !== undefined && !this.#chosen && isLoopback(page.hostname);
    if (isOwn || isLocal || this.#isLeftToProxy) return;
    throw new HttpRefusal(403, `Web pages of ${quote(origin)} may not call this server. Add that to its origins.`);
  }
}

/** Answers a preflight, the request by which a browser asks whether it may send another. False if this is none. */
export function answerPreflight({ method, headers }: IncomingMessage, response: ServerResponse): boolean {
  const askedMethod = headers["access-control-request-method"];
  if (method !== "OPTIONS" || !askedMethod || !response.hasHeader("access-control-allow-origin")) return false;
  response.writeHead(204, {
    "access-control-allow-methods": askedMethod,
    "access-control-allow-headers": headers["access-control-request-headers"] ?? "",
    "access-control-max-age": "600",
    ...(headers["access-control-request-private-network"] && { "access-control-allow-private-network": "true" }),
  });
  response.end();
  return true;
}

/** An origin as browsers write it: in lower case, with no default port and no slash at the end. */
function checkedOrigin(given: unknown): string {
  if (given === ANY) return ANY;
  if (typeof given === "string" && /^[\w+.-]+:\/\/[^/?#@*]+\/?$/.test(given) && URL.canParse(given)) {
    const { protocol, host } = new URL(given);
    return `${protocol}//${host}`;
  }
  const message = `An origin is a scheme, a host and perhaps a port, such as "https://app.example", but got ${quote(String(given))}.`;
  throw new LyceumError("INVALID_ARGUMENT", message);
}
