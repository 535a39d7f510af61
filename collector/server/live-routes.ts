// The routes under /api/live, which show the running agents, read their stored data and call their actions.
import { createHash, timingSafeEqual } from "node:crypto";
import type { IncomingMessage } from "node:http";
import type { LiveOverview, LiveSource } from "../live-model.js";
import type { TraceStore } from "../store/trace-store.js";

/** An answer: data to send as JSON, or with any other status than 200, a sentence. */
export type LiveAnswer = [status: number, body: unknown];

const KEY_HEADER = "x-lyceum-key";
const MAX_CALL_BYTES = 2 ** 20;
/** An overview that is older than this no longer marks the map or gives the figures of actions. */
const OVERVIEW_LIFETIME = 15_000;

/**
 * Whether a request can't be from another site's page. Such a page can add a header only after a preflight, which this
 * server never grants, and the browser names its origin. A page that has pointed its own host name at this machine is
 * turned away earlier, by its Host header.
 */
function isFromViewer({ headers }: IncomingMessage): boolean {
  const { host, origin = `http://${host}`, "sec-fetch-site": site = "same-origin" } = headers;
  return KEY_HEADER in headers && origin === `http://${host}` && site === "same-origin";
}

function hasKey({ headers }: IncomingMessage, key: string | undefined): boolean {
  const digest = (text: unknown) => createHash("sha256").update(String(text)).digest();
  return key === undefined || timingSafeEqual(digest(headers[KEY_HEADER]), digest(key));
}

/** Undefined if the body is too large. The rest is read all the same, so that the sender gets the answer. */
async function readBody(request: IncomingMessage): Promise<string | undefined> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request) {
    size += chunk.length;
    if (size <= MAX_CALL_BYTES) chunks.push(chunk);
  }
  return size > MAX_CALL_BYTES ? undefined : Buffer.concat(chunks).toString();
}

/** Answers the viewer's requests about the running agents. */
export class LiveRoutes {
  /** Changes with each overview. */
  revision = 0;
  #latest: { overview: LiveOverview; at: number } | undefined;

  constructor(
    private readonly source: LiveSource,
    private readonly store: Pick<TraceStore, "noteOpen">,
  ) {}

  /** The last overview, if it is recent. The banner of an open page keeps it so. */
  get overview(): LiveOverview | undefined {
    return this.#latest && Date.now() - this.#latest.at < OVERVIEW_LIFETIME ? this.#latest.overview : undefined;
  }

  /** `gone` is aborted when the sender no longer waits. It never rejects. */
  async answer(
    request: IncomingMessage,
    path: string,
    params: URLSearchParams,
    gone: AbortSignal,
  ): Promise<LiveAnswer> {
    if (!isFromViewer(request)) return [403, "Only the viewer's own page may ask this."];
    try {
      const route = `${request.method} ${path}`;
      if (route === "GET /api/live/findings") return [200, await this.#findings()];
      if (route === "GET /api/live/agents") return [200, await this.source.agents(params.get("text")?.trim() ?? "")];
      if (route === "GET /api/live/agent") return await this.#agent(request, params.get("id") ?? "");
      if (route === "POST /api/live/call") return await this.#call(request, gone);
      return [404, "Not found."];
    } catch (error) {
      return [503, `The agents can't be reached: ${(error as Error).message}`];
    }
  }

  async #findings() {
    const overview = await this.source.overview();
    if (overview !== this.#latest?.overview) this.revision++;
    this.#latest = { overview, at: Date.now() };
    this.store.noteOpen(overview.openRoots);
    const { namespace, findings, partial } = overview;
    return { namespace, findings, partial };
  }

  async #agent(request: IncomingMessage, id: string): Promise<LiveAnswer> {
    const details = id ? await this.source.agent(id) : undefined;
    if (!details) return [404, "There is no such agent."];
    return [200, hasKey(request, this.source.key) ? { ...details, stored: await this.source.stored(id) } : details];
  }

  async #call(request: IncomingMessage, gone: AbortSignal): Promise<LiveAnswer> {
    if (!hasKey(request, this.source.key)) return [403, 'To call an action, open the link that "lyceum dev" printed.'];
    const body = await readBody(request);
    if (body === undefined) return [413, 'The arguments take more than 1 MiB. Use "lyceum call".'];
    let call: { agent?: unknown; action?: unknown; args?: unknown } | null = null;
    try {
      call = JSON.parse(body);
    } catch {
      // It is refused below, like any other wrong shape.
    }
    const { agent, action, args } = call ?? {};
    if (typeof agent !== "string" || typeof action !== "string" || !Array.isArray(args)) {
      return [400, 'A call is JSON such as {"agent":"counter","action":"add","args":[2]}.'];
    }
    if (action.startsWith("$")) return [400, "The viewer calls actions, and no controls."];
    return [200, await this.source.call(agent, action, JSON.stringify(args), gone)];
  }
}
