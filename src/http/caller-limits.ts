// Bounds the requests of a server, in all and for each caller, so that one caller can't crowd out the others.
import { checkNumber } from "../wire/option-checks.js";
import type { HttpOptions } from "./options.js";
import { HttpRefusal } from "./refusal.js";

const MINUTE = 60_000;
const OPEN_PER_CALLER = 1024;

/** What one caller is using. */
interface Usage {
  open: number;
  /** Each request uses up its share of a minute. This is the `performance.now()` at which all of them are regained. */
  regainedAt: number;
}

export class CallerLimits {
  readonly #maxOpen: number;
  readonly #maxOpenPerCaller: number;
  readonly #maxPerMinute: number;
  /** By the caller's name. Without authentication all callers count as one, which has no name. */
  readonly #usages = new Map<string | undefined, Usage>();
  #open = 0;
  #sweptAt = 0;

  constructor(options: HttpOptions, hasSeveralCallers: boolean) {
    const { maxRequests, maxRequestsPerCaller, maxRequestsPerMinute = Number.POSITIVE_INFINITY } = options;
    checkNumber("maxRequests", maxRequests, 1);
    checkNumber("maxRequestsPerCaller", maxRequestsPerCaller, 1);
    checkNumber("maxRequestsPerMinute", maxRequestsPerMinute, 1);
    this.#maxOpen = maxRequests ?? OPEN_PER_CALLER * (hasSeveralCallers ? 2 : 1);
    this.#maxOpenPerCaller = maxRequestsPerCaller ?? maxRequests ?? OPEN_PER_CALLER;
    this.#maxPerMinute = maxRequestsPerMinute;
  }

  /** Counts a request as open, or refuses it. Gives the function to call when it is over. */
  take(caller: string | undefined, now = performance.now()): () => void {
    this.#forgetIdleCallers(now);
    const usage = this.#usages.get(caller) ?? { open: 0, regainedAt: now };
    if (this.#open >= this.#maxOpen) throw tryLater(503, "The server takes no more requests now.");
    if (usage.open >= this.#maxOpenPerCaller) {
      throw tryLater(429, `A caller may have ${this.#maxOpenPerCaller} requests open at once.`);
    }
    const regainedAt = Math.max(usage.regainedAt, now) + MINUTE / this.#maxPerMinute;
    // Rounded, since the shares of one minute may add up to a hair more than it.
    const early = Math.round(regainedAt - now - MINUTE);
    if (early > 0) throw tryLater(429, `A caller may make ${this.#maxPerMinute} requests in a minute.`, early);
    this.#usages.set(caller, usage);
    usage.regainedAt = regainedAt;
    usage.open++;
    this.#open++;
    return () => {
      usage.open--;
      this.#open--;
    };
  }

  /** `authenticate` may give any number of names over time. */
  #forgetIdleCallers(now: number): void {
    if (now - this.#sweptAt < MINUTE) return;
    this.#sweptAt = now;
    for (const [caller, { open, regainedAt }] of this.#usages) {
      if (open === 0 && regainedAt <= now) this.#usages.delete(caller);
    }
  }
}

function tryLater(status: number, reason: string, wait = 1000): HttpRefusal {
  const seconds = Math.ceil(wait / 1000);
  return new HttpRefusal(status, `${reason} Try again in ${seconds} s.`, { "retry-after": String(seconds) });
}
