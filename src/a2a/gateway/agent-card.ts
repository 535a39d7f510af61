// Serves an agent's card over HTTP, in a form that its reader's version of A2A understands, and lets it be cached.
import { AgentCard } from "@a2a-js/sdk";
import type { ServedRequest } from "../../http/http-server.js";
import { sendJson } from "../../http/refusal.js";
import { legacyCardOf, versionOf } from "./bindings.js";
import { digest } from "./digest.js";

const SECOND = 1000;

/** Sends the card of one agent, and remembers when it last changed. */
export class CardSender {
  /** A hash of the card without its URLs, which depend on the request, and since when it has been so. */
  #known = { hash: "", since: 0 };

  constructor(private readonly takesLegacy: boolean) {}

  async send({ request, response }: ServedRequest, card: AgentCard): Promise<void> {
    const isLegacy = this.takesLegacy && versionOf(request) === "0.3";
    const json = isLegacy ? await forBothVersions(card) : AgentCard.toJSON(card);
    const etag = `"${digest(json)}"`;
    const modified = this.#lastModified(card);
    const headers = { "cache-control": "public, max-age=60", etag, "last-modified": modified };
    const { "if-none-match": tags, "if-modified-since": date } = request.headers;
    // Only the very same date counts, since another gateway may have given a later one for an older card.
    const isCached = tags === undefined ? date === modified : tags === "*" || tags.includes(etag);
    if (this.takesLegacy) response.appendHeader("vary", "A2A-Version");
    if (isCached) response.writeHead(304, headers).end();
    else sendJson(response, 200, json, headers);
  }

  /** The header counts whole seconds, and each change must have a date of its own. */
  #lastModified(card: AgentCard): string {
    const hash = digest({ ...card, supportedInterfaces: [] });
    if (hash !== this.#known.hash) this.#known = { hash, since: Math.max(Date.now(), this.#known.since + SECOND) };
    return new Date(this.#known.since).toUTCString();
  }
}

/** Some clients of 1.0 name no version when they ask for a card. So that of 0.3 keeps all the fields of 1.0. */
async function forBothVersions(card: AgentCard): Promise<object> {
  type Json = { securitySchemes?: Record<string, object> };
  const current = AgentCard.toJSON(card) as Json;
  // A security scheme that 0.3 can't express must not cost its clients the whole card.
  const legacy: Json = await legacyCardOf(card).catch(() => legacyCardOf({ ...card, securitySchemes: {} }));
  const schemes = Object.entries(current.securitySchemes ?? {}).map(([name, scheme]) => [
    name,
    { ...legacy.securitySchemes?.[name], ...scheme },
  ]);
  return { ...legacy, ...current, ...(schemes.length > 0 && { securitySchemes: Object.fromEntries(schemes) }) };
}
