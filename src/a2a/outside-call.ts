import { A2AError, isJsonRpcError } from "@a2a-js/sdk/errors";
import { scopes } from "../agent/scope.js";
import { after, onAbort } from "../async/timers.js";
import { ProtocolTrace } from "../telemetry/a2a-trace.js";
import { traceOnly } from "../telemetry/webhook-trace.js";
import { hasCode, LyceumError, messageOf, quote, RemoteError } from "../wire/errors.js";
import { checkNumber } from "../wire/option-checks.js";
import type { RequestOptions } from "./types.js";

/** What the SDK's client takes with each request. */
export interface Wire {
  signal: AbortSignal;
  serviceParameters: Record<string, string>;
}

/** One request to an outside agent. Inside an action it inherits the trace, the deadline and the cancellation. */
export class OutsideCall {
  readonly trace: ProtocolTrace;
  readonly #abort = new AbortController();
  readonly #wire: Wire;
  readonly #which: string;
  readonly #cleanUps: (() => void)[] = [];

  constructor(method: string, url: URL, { signal, timeout }: RequestOptions) {
    checkNumber("timeout", timeout, 0);
    const inherited = scopes.getStore()?.inherited;
    this.#which = `${method} at the A2A agent ${url.origin}`;
    this.trace = ProtocolTrace.sent(method, url);
    const serviceParameters = { ...(this.trace.headers ?? traceOnly(inherited?.headers)) };
    this.#wire = { signal: this.#abort.signal, serviceParameters };
    for (const each of [signal, inherited?.signal]) if (each) this.#follow(each);
    if (timeout !== undefined) {
      const late = () => new LyceumError("TIMEOUT", `${this.#which} timed out after ${timeout} ms.`);
      this.#cleanUps.push(after(timeout, () => this.#abort.abort(late())));
    }
  }

  async once<T>(work: (wire: Wire) => Promise<T>): Promise<T> {
    let failure: Error | undefined;
    try {
      return await this.trace.run(() => work(this.#wire));
    } catch (error) {
      failure = this.#explain(error);
      throw failure;
    } finally {
      this.#end(failure);
    }
  }

  async *many<T>(open: (wire: Wire) => AsyncIterator<T>): AsyncGenerator<T> {
    const items = open(this.#wire);
    const next = () => this.trace.run(() => items.next());
    let failure: Error | undefined;
    let count = 0;
    try {
      for (let step = await next(); !step.done; step = await next()) {
        count++;
        yield step.value;
      }
    } catch (error) {
      failure = this.#explain(error);
      throw failure;
    } finally {
      await items.return?.().catch(() => {});
      this.trace.streamed(count);
      this.#end(failure);
    }
  }

  #follow(signal: AbortSignal): void {
    const abort = () => {
      const cause = signal.reason;
      const [code, how] = hasCode(cause, "TIMEOUT")
        ? (["TIMEOUT", "passed the deadline of the call that made it"] as const)
        : (["CANCELLED", "was cancelled"] as const);
      this.#abort.abort(new LyceumError(code, `${this.#which} ${how}.`, { cause }));
    };
    if (signal.aborted) abort();
    else this.#cleanUps.push(onAbort(signal, abort));
  }

  #end(failure: Error | undefined): void {
    for (const cleanUp of this.#cleanUps) cleanUp();
    this.#abort.abort();
    this.trace.end(failure);
  }

  #explain(error: unknown): Error {
    if (this.#abort.signal.aborted) return this.#abort.signal.reason;
    if (error instanceof LyceumError) return error;
    const { cause } = error as Error;
    const answered = [error, cause].find((each) => each instanceof A2AError);
    if (answered) {
      const code = isJsonRpcError(answered) ? answered.envelopeCode : undefined;
      return Object.assign(new RemoteError(answered.message), { name: answered.name, code });
    }
    const reason = cause ? `${messageOf(error)}: ${messageOf(cause)}` : messageOf(error);
    const message = `${this.#which} failed: ${quote(reason)}. Check the URL, and that it speaks A2A 1.0.`;
    return new LyceumError("UNAVAILABLE", message, { cause: error });
  }
}
