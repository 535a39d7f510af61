// Tells who sent a request, by a bearer token or by the operator's own function.
import { createHash, timingSafeEqual } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { LyceumError } from "../wire/errors.js";
import type { HttpOptions } from "./options.js";
import { HttpRefusal } from "./refusal.js";

const MIN_TOKEN = 16;

const fingerprint = (token: string) => createHash("sha256").update(token).digest();

/** Decides who may call a server, and what each caller's name is. */
export class CallerAuth {
  readonly hasSeveralCallers: boolean;
  readonly #identify: HttpOptions["authenticate"];

  constructor({ tokens, authenticate }: HttpOptions) {
    if (tokens !== undefined && authenticate !== undefined) {
      throw new LyceumError("INVALID_ARGUMENT", "Give only one of tokens and authenticate.");
    }
    if (authenticate !== undefined && typeof authenticate !== "function") {
      throw new LyceumError("INVALID_ARGUMENT", "authenticate must be a function that gives the caller's name.");
    }
    this.#identify = tokens === undefined ? authenticate : byToken(tokens);
    this.hasSeveralCallers = authenticate !== undefined || Object.keys(tokens ?? {}).length > 1;
  }

  get isSecured(): boolean {
    return this.#identify !== undefined;
  }

  /** The caller's name, or nothing if the server does not authenticate. */
  async nameOf(request: IncomingMessage): Promise<string | undefined> {
    if (!this.#identify) return undefined;
    const name = await this.#identify(request);
    if (typeof name === "string" && name !== "") return name;
    throw new HttpRefusal(401, "The request has no valid credentials.", { "www-authenticate": "Bearer" });
  }
}

function byToken(tokens: Record<string, string>): HttpOptions["authenticate"] {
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
