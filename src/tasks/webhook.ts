// HTTP posts to one webhook URL. The URL comes from a caller, so private addresses are refused unless the policy allows
// them.
import type { LookupAddress } from "node:dns";
import { lookup } from "node:dns/promises";
import http from "node:http";
import https from "node:https";
import { isIP, type LookupFunction } from "node:net";
import { RequestFilteringHttpAgent, RequestFilteringHttpsAgent } from "request-filtering-agent";
import { LATE, within } from "../async/timers.js";
import { LyceumError, quote } from "../wire/errors.js";
import { allowList } from "./webhook-policy.js";

/** What decides where a post may go, and how long it may take. */
export interface WebhookPolicy {
  allow: string[];
  resolve?: (host: string) => Promise<LookupAddress[]>;
  timeout?: number;
}

const TIMEOUT = 15_000;

/** One URL that is posted to. It connects only to addresses that the filter has passed, and follows no redirect. */
export class Webhook {
  readonly url: URL;
  readonly #allows: (address: string) => boolean;
  readonly #timeout: number;
  /** The HTTP agent for the addresses that the host last resolved to. They have passed the check. */
  #pinnedAgent: { addresses: string; agent: http.Agent } | undefined;

  constructor(
    url: string,
    private readonly policy: WebhookPolicy,
  ) {
    this.url = new URL(url);
    this.#allows = allowList(policy.allow);
    this.#timeout = policy.timeout ?? TIMEOUT;
  }

  /** Rejects if the URL leads nowhere or to a refused address. It connects to nothing. */
  async check(): Promise<void> {
    const addresses = await this.#resolve().catch((error) => {
      if (error.code !== "ENOTFOUND") return [];
      throw new LyceumError("INVALID_ARGUMENT", `The webhook's host ${quote(this.url.hostname)} has no address.`);
    });
    this.#checkAddresses(addresses);
  }

  /** Gives the status of the answer. A refused address is an `INVALID_ARGUMENT`; any other failure may be temporary. */
  async post(headers: Record<string, string>, body: string, signal?: AbortSignal): Promise<number> {
    const agent = this.#agentFor(await this.#resolve(signal));
    const { request } = this.url.protocol === "https:" ? https : http;
    return new Promise((resolve, reject) => {
      const posting = request(this.url, { method: "POST", agent, headers, signal }, (response) => {
        resolve(response.statusCode as number);
        response.on("error", () => {}).resume();
      });
      const timer = setTimeout(() => posting.destroy(this.#timeoutError()), this.#timeout);
      posting.on("error", reject).on("close", () => {
        clearTimeout(timer);
        reject(new Error("the connection closed with no answer"));
      });
      posting.end(body);
    });
  }

  close(): void {
    this.#pinnedAgent?.agent.destroy();
  }

  async #resolve(signal?: AbortSignal): Promise<LookupAddress[]> {
    const host = this.url.hostname.replace(/^\[|\]$/g, "");
    if (isIP(host)) return [{ address: host, family: isIP(host) }];
    const found = await within(this.#timeout, this.policy.resolve?.(host) ?? lookup(host, { all: true }), signal);
    if (found === LATE) throw this.#timeoutError();
    return found;
  }

  /** An agent that is pinned to these addresses, so that a name can't change between the check and the connection. */
  #agentFor(found: LookupAddress[]): http.Agent {
    const addresses = found.map(({ address }) => address).join();
    if (this.#pinnedAgent?.addresses === addresses) return this.#pinnedAgent.agent;
    this.#checkAddresses(found);
    this.close();
    const [first] = found as [LookupAddress];
    const pinned: LookupFunction = (_host, { all }, done) =>
      process.nextTick(() => (all ? done(null, found) : done(null, first.address, first.family)));
    const Agent = this.url.protocol === "https:" ? RequestFilteringHttpsAgent : RequestFilteringHttpAgent;
    this.#pinnedAgent = { addresses, agent: new Agent({ ...this.#filter(found), keepAlive: true, lookup: pinned }) };
    return this.#pinnedAgent.agent;
  }

  /**
   * Throws if the filter refuses any of the addresses. The filter has no API but `createConnection`. It answers at
   * once, and a socket that is destroyed in the same tick never connects.
   */
  #checkAddresses(addresses: LookupAddress[]): void {
    const filter = new RequestFilteringHttpAgent(this.#filter(addresses));
    const port = Number(this.url.port) || (this.url.protocol === "https:" ? 443 : 80);
    for (const { address: host } of addresses) {
      let refused = false;
      const verdict = (error: Error | null) => {
        refused = Boolean(error);
      };
      filter.createConnection({ host, port }, verdict).destroy();
      if (!refused) continue;
      throw new LyceumError(
        "INVALID_ARGUMENT",
        `The webhook's host ${quote(this.url.hostname)} has a private, loopback or link-local address. The process that posts must allow it, with connect({ webhooks: { allow } }) or LYCEUM_WEBHOOK_ALLOW.`,
      );
    }
  }

  /** Ranges are matched here, since the filter writes a warning for each range of the other IP family. */
  #filter(addresses: LookupAddress[]) {
    return { allowIPAddressList: addresses.map(({ address }) => address).filter(this.#allows) };
  }

  #timeoutError(): Error {
    return new Error(`no answer within ${this.#timeout} ms`);
  }
}
