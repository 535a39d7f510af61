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

/** What the rule for web pages needs to know of the protocol that a server speaks. */
export interface OriginRules {
  /** The protocol's own headers of an answer, which a web page must be able to read. */
  exposedHeaders?: string[];
  /**
   * With no `origins`, any page's request passes, without CORS headers, so a proxy in front may serve the page or answer
   * for CORS. Only for a service that does nothing on a request which a browser sends without asking first.
   */
  leavesOriginsToProxy?: boolean;
}

export class OriginPolicy {
  /** Undefined if the operator has chosen none. */
  readonly #chosen: Set<string> | undefined;
  /** The origin of `url`. A proxy often replaces the `Host` header, which then does not tell the server's own. */
  readonly #publicOrigin: string | undefined;

  constructor(
    { origins, url }: HttpOptions,
    isSecured: boolean,
    private readonly rules: OriginRules,
  ) {
    if (origins !== undefined && !Array.isArray(origins)) {
      throw new LyceumError("INVALID_ARGUMENT", 'origins must be an array, such as ["https://app.example"].');
    }
    this.#chosen = origins && new Set(origins.map(checkedOrigin));
    this.#publicOrigin = url && new URL(url).origin;
    if (this.#chosen?.has(ANY) && !isSecured) {
      const message = 'With the origin "*" every web page could call, so callers must authenticate. Give tokens.';
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
  }

  /** Refuses a page that may not call, and sets the headers that let a chosen one read the answer. */
  apply({ headers: { origin, host } }: IncomingMessage, response: ServerResponse): void {
    const { exposedHeaders = [], leavesOriginsToProxy } = this.rules;
    if (this.#chosen) response.appendHeader("vary", "Origin");
    if (origin === undefined) return;
    if (this.#chosen?.has(origin) || this.#chosen?.has(ANY)) {
      const isNamed = this.#chosen.has(origin);
      response.setHeader("access-control-allow-origin", isNamed ? origin : ANY);
      response.setHeader("access-control-expose-headers", [...EXPOSED, ...exposedHeaders].join(", "));
      // Only a page that the operator has named may send the user's cookies.
      if (isNamed) response.setHeader("access-control-allow-credentials", "true");
      return;
    }
    const page = URL.canParse(origin) ? new URL(origin) : undefined;
    const isOwn = page?.host === host || origin === this.#publicOrigin;
    // A development server on this machine may pass on the requests of its pages.
    const isLocal = page !== undefined && !this.#chosen && isLoopback(page.hostname);
    if (isOwn || isLocal || (leavesOriginsToProxy && !this.#chosen)) return;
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
