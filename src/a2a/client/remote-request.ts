// Gives one request to an outside agent its span, its timeout and its cancellation, and translates its errors.
import { A2AError, isJsonRpcError } from "@a2a-js/sdk/errors";
import { scopes } from "../../agent/scope.js";
import { after, onAbort } from "../../async/timers.js";
import { ProtocolTrace } from "../../telemetry/a2a-trace.js";
import { traceOnly } from "../../telemetry/outside-requests.js";
import { hasCode, LyceumError, messageOf, quote, RemoteError } from "../../wire/errors.js";
import { checkNumber } from "../../wire/option-checks.js";
import type { RequestOptions } from "../types.js";

/** What the SDK's client takes with each request. */
export interface SdkRequestOptions {
  signal: AbortSignal;
  serviceParameters: Record<string, string>;
}

/** One request to an outside agent. Inside an action it inherits the trace, the deadline and the cancellation. */
export class RemoteRequest {
  readonly trace: ProtocolTrace;
  readonly #abort = new AbortController();
  readonly #sdkOptions: SdkRequestOptions;
  readonly #label: string;
  readonly #cleanUps: (() => void)[] = [];

  private constructor(label: string, trace: ProtocolTrace, serviceParameters: Record<string, string>) {
    this.#label = label;
    this.trace = trace;
    this.#sdkOptions = { signal: this.#abort.signal, serviceParameters };
  }

  /** Starts the request's span and its timeout. Follow it with one call of `once` or `many`, which ends both. */
  static start(method: string, url: URL, { signal, timeout }: RequestOptions): RemoteRequest {
    checkNumber("timeout", timeout, 0);
    const inherited = scopes.getStore()?.inherited;
    const label = `${method} at the A2A agent ${url.origin}`;
    const trace = ProtocolTrace.sent(method, url);
    const request = new RemoteRequest(label, trace, { ...(trace.headers ?? traceOnly(inherited?.headers)) });
    for (const each of [signal, inherited?.signal]) if (each) request.#follow(each);
    if (timeout !== undefined) {
      const late = () => new LyceumError("TIMEOUT", `${label} timed out after ${timeout} ms.`);
      request.#cleanUps.push(after(timeout, () => request.#abort.abort(late())));
    }
    return request;
  }

  async once<T>(work: (sdkOptions: SdkRequestOptions) => Promise<T>): Promise<T> {
    let failure: Error | undefined;
    try {
      return await this.trace.run(() => work(this.#sdkOptions));
    } catch (error) {
      failure = this.#explain(error);
      throw failure;
    } finally {
      this.#end(failure);
    }
  }

  async *many<T>(open: (sdkOptions: SdkRequestOptions) => AsyncIterator<T>): AsyncGenerator<T> {
    const items = open(this.#sdkOptions);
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
      this.#abort.abort(new LyceumError(code, `${this.#label} ${how}.`, { cause }));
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
    const message = `${this.#label} failed: ${quote(reason)}. Check the URL, and that it speaks A2A 1.0.`;
    return new LyceumError("UNAVAILABLE", message, { cause: error });
  }
}
