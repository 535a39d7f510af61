// Authenticates the callers of a gateway, and keeps a gateway without authentication on loopback.
import { createHash, timingSafeEqual } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { isIPv4 } from "node:net";
import { LyceumError, quote } from "../../wire/errors.js";
import type { GatewayOptions } from "../types.js";

const MIN_TOKEN = 16;

/** An HTTP error for a request that is refused before any A2A method runs. */
export class HttpRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
  }
}

function isLoopback(host: string): boolean {
  return ["localhost", "::1", "[::1]"].includes(host) || (isIPv4(host) && host.startsWith("127."));
}

const fingerprint = (token: string) => createHash("sha256").update(token).digest();

/** Decides who may call a gateway, and what each caller's name is. */
export class GatewayAuth {
  readonly #identify: GatewayOptions["authenticate"];

  constructor({ tokens, authenticate }: GatewayOptions, hosts: string[]) {
    if (tokens !== undefined && authenticate !== undefined) {
      throw new LyceumError("INVALID_ARGUMENT", "startGateway() takes only one of tokens and authenticate.");
    }
    if (authenticate !== undefined && typeof authenticate !== "function") {
      throw new LyceumError("INVALID_ARGUMENT", "authenticate must be a function that gives the caller's name.");
    }
    this.#identify = tokens === undefined ? authenticate : byToken(tokens);
    const open = hosts.find((host) => !isLoopback(host));
    if (open !== undefined && !this.#identify) {
      const message = `A gateway at ${quote(open)} can be reached from other machines, so it must authenticate its callers. Give it tokens.`;
      throw new LyceumError("INVALID_ARGUMENT", message);
    }
  }

  get isSecured(): boolean {
    return this.#identify !== undefined;
  }

  /**
   * The origin that a request was sent to. Without authentication it must be a loopback name. Otherwise a web page
   * could point its own host name at this machine, and call the gateway.
   */
  originOf({ headers }: IncomingMessage): string {
    const url = URL.canParse(`http://${headers.host ?? ""}`) ? new URL(`http://${headers.host}`) : undefined;
    if (url && (this.isSecured || isLoopback(url.hostname))) return url.origin;
    throw new HttpRefusal(403, "This gateway has no authentication, so it answers only under a loopback name.");
  }

  /** The caller's name, or nothing if the gateway does not authenticate. */
  async admit(request: IncomingMessage): Promise<string | undefined> {
    if (!this.#identify) return undefined;
    const name = await this.#identify(request);
    if (typeof name === "string" && name !== "") return name;
    throw new HttpRefusal(401, "The request has no valid credentials. See the agent card.", {
      "www-authenticate": "Bearer",
    });
  }
}

function byToken(tokens: Record<string, string>): GatewayOptions["authenticate"] {
  const entries = typeof tokens === "object" && tokens !== null ? Object.entries(tokens) : [];
  const fits = (token: unknown) => typeof token === "string" && token.length >= MIN_TOKEN && /^[!-~]+$/.test(token);
  const distinct = new Set(entries.map(([, token]) => token)).size === entries.length;
  if (entries.length === 0 || !distinct || !entries.every(([name, token]) => name !== "" && fits(token))) {
    const message = `tokens must give each caller's name a token of its own: ${MIN_TOKEN} or more ASCII characters, with no space.`;
    throw new LyceumError("INVALID_ARGUMENT", message);
  }
  const known = entries.map(([name, token]) => ({ name, hash: fingerprint(token) }));
  return ({ headers }) => {
    const given = fingerprint(/^Bearer +(\S+)$/i.exec(headers.authorization ?? "")?.[1] ?? "");
    return known.find(({ hash }) => timingSafeEqual(hash, given))?.name;
  };
}
